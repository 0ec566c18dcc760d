import pytest


@pytest.fixture
def rows_path(client, tenant):
    """A covariance sketch of three columns, which is small enough to be exact."""
    client.create("rows", kind="covariance", dim=3)
    return f"/v1/tenants/{tenant}/sketches/rows"


@pytest.fixture
def cells_path(client, tenant):
    client.create("cells", kind="transformed", shape=(4, 3), memory="1MiB")
    return f"/v1/tenants/{tenant}/sketches/cells"
