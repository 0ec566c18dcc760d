import uuid

import pytest

from tests.support.servers import RedisServer, Server


@pytest.fixture(scope="session")
def local_server(tmp_path_factory):
    """One server for all tests that do it no harm. Each keeps to a tenant of its own."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def server(local_server):
    return local_server


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as running:
        yield running


@pytest.fixture
def tenant():
    return f"t{uuid.uuid4().hex[:12]}"


@pytest.fixture
def client(server, tenant):
    with server.client(tenant) as connected:
        yield connected
