"""Real Sentinels in front of real servers."""

import contextlib

import pytest
import redis

from sketchd.errors import SketchdError, Unavailable
from sketchd.store.connection import check_writable, connect
from tests.support.servers import RedisServer, SentinelServer, Server, free_port, wait_until


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    """The primary `a` has the password p@ss, and `b` has none."""
    folder = tmp_path_factory.mktemp("sentinels")
    with RedisServer(folder / "a") as a, RedisServer(folder / "b") as b:
        a.client.config_set("requirepass", "p@ss")
        login = "sentinel auth-pass a p@ss"
        with (
            SentinelServer(folder / "1", {"b": b.port}) as one,
            SentinelServer(folder / "2", {"a": a.port, "b": b.port}, login) as two,
            SentinelServer(folder / "3", {"a": a.port}, login, password="p@ss") as same,
            SentinelServer(folder / "4", {"a": a.port}, login, password="own") as own,
        ):
            servers = {"a": a, "b": b, "one": one, "two": two, "same": same, "own": own}
            ports = {name: server.port for name, server in servers.items()} | {"dead": free_port()}
            yield {name: f"127.0.0.1:{port}" for name, port in ports.items()}


@pytest.mark.parametrize(
    ("url", "primary", "database"),
    [
        ("redis://{one}", "b", 0),
        ("redis://{one}/3", "b", 3),
        ("redis://{two}/b", "b", 0),
        ("redis://:p%40ss@{two}/a/2", "a", 2),
        ("redis://:p%40ss@{same}", "a", 0),
        ("redis://default:p%40ss@{own}?sentinel_password=own", "a", 0),
        ("redis+sentinel://{two}/b", "b", 0),
        ("redis://{dead},{one}/b", "b", 0),
        ("redis://{b}/1", "b", 1),
    ],
)
def test_each_form_of_address_leads_to_the_primary(places, url, primary, database):
    with connect(url.format(**places)) as client:
        check_writable(client)
        connection = client.client_info()
        assert (connection["laddr"], connection["db"]) == (places[primary], database)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("redis://{two}", "watches a, b: name one"),
        ("redis://{one}/c", "watches b: name one"),
        ("redis://{one}/b/c", "/NAME/DB"),
        ("redis://{one},/b", "empty"),
        ("redis://{dead},{dead}", "no Sentinel names a primary.*refused"),
        ("redis://{own}?sentinel_password=wrong", "no Sentinel names a primary.*password"),
        ("redis://:wrong@{two}/a", "password"),
        ("redis://:wrong@{a}", "^invalid username-password"),
    ],
)
def test_a_wrong_address_says_why(places, url, words):
    with pytest.raises(SketchdError) as caught:
        connect(url.format(**places))
    error = caught.value.__cause__ if isinstance(caught.value, Unavailable) else caught.value
    assert pytest.RaisesExc(Exception, match=words).matches(error), error
    assert "wrong" not in str(error)


def test_a_server_follows_a_failover_and_outlives_its_sentinel(tmp_path):
    with contextlib.ExitStack() as stack:
        old = stack.enter_context(RedisServer(tmp_path / "old", "--repl-diskless-sync-delay", 0))
        new = stack.enter_context(RedisServer(tmp_path / "new", "--replicaof", "127.0.0.1", old.port))
        wait_until(lambda: new.client.info("replication")["master_link_status"] == "up")
        sentinel = stack.enter_context(SentinelServer(tmp_path / "sentinel", {"m": old.port}))
        server = stack.enter_context(Server(tmp_path, "--redis-url", sentinel.url, workers=1))
        sketch = stack.enter_context(server.client()).create("s", kind="covariance", dim=2)

        def stored_version(store):
            return int(store.client.hget("sketchd:{acme}:sketch:s:head", "version") or 0)

        def begins_failover():
            with contextlib.suppress(redis.ResponseError):  # until it has looked at the replica
                return sentinel.client.execute_command("SENTINEL", "FAILOVER", "m")

        sketch.push_rows([[1, 2]])
        wait_until(lambda: stored_version(new) == 1)
        # The old primary stays up and writable, so no broken connection tells of the change.
        old.client.execute_command("ACL", "SETUSER", "default", "-replicaof", "-slaveof")
        wait_until(begins_failover)
        wait_until(lambda: sentinel.client.sentinel_masters()["m"]["port"] == new.port)
        wait_until(lambda: sketch.push_rows([[1, 2]]) and stored_version(new) > 1, what="a write to the new primary")
        rows = sketch.info()["rows"]

        old.kill()
        sentinel.kill()
        new.client.client_kill_filter(_type="normal")
        assert sketch.push_rows([[1, 2]]).version == stored_version(new) == rows + 1
        assert server.is_ready()
