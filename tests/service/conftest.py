import pytest

from tests.support.servers import DaskCluster, Server, wait_until


@pytest.fixture(scope="session")
def dask_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with DaskCluster(folder) as cluster, Server(folder, "--dask-scheduler", cluster.address) as running:
        wait_until(lambda: running.http.get("/v1/info").json()["workers"] == 2, 120, "both Dask workers")
        yield running


@pytest.fixture(params=["local", pytest.param("dask", marks=pytest.mark.xdist_group("dask"))])
def server(request):
    """Here every test of the shared server runs on both pools."""
    return request.getfixturevalue(f"{request.param}_server")


@pytest.fixture
def rows_path(client, tenant):
    """A covariance sketch of three columns, which is small enough to be exact."""
    client.create("rows", kind="covariance", dim=3)
    return f"/v1/tenants/{tenant}/sketches/rows"


@pytest.fixture
def cells_path(client, tenant):
    client.create("cells", kind="transformed", shape=(4, 3), memory="1MiB")
    return f"/v1/tenants/{tenant}/sketches/cells"
