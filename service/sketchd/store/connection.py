"""Connecting to Redis, following its primary, and what its settings mean for an acknowledgement."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.crc import key_slot
from redis.retry import Retry
from redis.sentinel import MasterNotFoundError

from sketchd.errors import SketchdError, Unavailable
from sketchd.store import sentinels

# Well above a large commit on a slow disk, and below the time after which a worker counts as hung.
TIMEOUT_SECONDS = 20
# Within that timeout, so that Redis's own count of replicas arrives first.
_REPLICA_MILLISECONDS = 5000
_ERRORS = (redis.RedisError, redis.exceptions.RedisClusterException, OSError)
DURABILITY_SETTINGS = "appendonly", "appendfsync", "no-appendfsync-on-rewrite", "maxmemory-policy"


class _Following(redis.Redis):
    """A demoted primary keeps its connections, while the address leads to the new one."""

    def execute_command(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().execute_command(*arguments, **options)
        except redis.ReadOnlyError:
            self.connection_pool.disconnect()
            return super().execute_command(*arguments, **options)


@contextmanager
def reaching_redis() -> Iterator[None]:
    """Report any failure of Redis as retryable. Redis's own words are the error's `__cause__`."""
    try:
        yield
    except redis.exceptions.OutOfMemoryError as error:
        raise Unavailable("Redis is out of memory and refuses writes") from error
    except _ERRORS as error:
        # The message may hold an address or a key, which is for the operator and not for a tenant.
        raise Unavailable(f"Redis did not answer as it should ({type(error).__name__})") from error


def connect(url: str, timeout: float = TIMEOUT_SECONDS) -> Any:
    """A thread-safe client of the server or the cluster at `url`, or of the primary that the Sentinels there name."""
    options: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": min(timeout, 5),
        "socket_read_size": 2**20,
        "protocol": 2,
    }
    with reaching_redis():
        client, version, mode = _open(url, options)
        if int(version.partition(".")[0]) < 7:
            raise SketchdError(f"needs Redis 7 or later, or Valkey, not Redis {version}", "--redis-url")
        if mode != "cluster":
            return client
        client.close()
        return RedisCluster.from_url(url, **options)


def _open(url: str, options: dict[str, Any]) -> tuple[Any, str, str]:
    """A client of one server that is no Sentinel, with that server's version and mode."""
    if not sentinels.names_sentinels(url):
        try:
            client, version, mode = _greet(redis.ConnectionPool.from_url, url, options)
        except (redis.AuthenticationError, redis.ResponseError):
            # A Sentinel refuses a database's number, and a password that is only its primary's.
            with suppress(MasterNotFoundError):
                if not url.startswith("unix:"):
                    return _greet(sentinels.primary_pool, url, options)
            raise
        if mode != "sentinel":
            return client, version, mode
        client.close()
    return _greet(sentinels.primary_pool, url, options)


def _greet(make_pool: Callable[..., Any], url: str, options: dict[str, Any]) -> tuple[Any, str, str]:
    try:
        # The one retry replaces a connection that died while idle. Every command sent here is safe to run twice.
        pool = make_pool(url, retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)), **options)
    except ValueError as error:
        raise SketchdError(str(error), "--redis-url") from None
    client = _Following.from_pool(pool)
    return client, *_version_and_mode(client)


def _version_and_mode(client: Any) -> tuple[str, str]:
    try:
        server = client.info()
        mode = "cluster" if server.get("cluster_enabled") else server.get("redis_mode", server.get("server_mode", ""))
        return str(server.get("redis_version", "7")), mode
    except redis.ResponseError:  # INFO counts as dangerous, and HELLO does not
        with client.client() as single:
            single.connection.send_command("HELLO", 2)
            reply = single.connection.read_response()
        greeting = dict(zip(reply[::2], reply[1::2], strict=True))
        return greeting[b"version"].decode(), greeting[b"mode"].decode()


def _primaries(client: Any) -> list[Any]:
    if isinstance(client, RedisCluster):
        return [client.get_redis_connection(node) for node in client.get_primaries()]
    return [client]


def check_writable(client: Any) -> None:
    """Raise `Unavailable` unless every primary would take a commit now."""
    slots = [0]
    if isinstance(client, RedisCluster):
        slots = list({nodes[0].name: slot for slot, nodes in list(client.nodes_manager.slots_cache.items())}.values())
    with reaching_redis():
        for slot in slots:
            # Writes nothing, but is refused like a commit: by a replica, a full memory or a failing disk.
            # The key leads to the slot's primary, and some managed services refuse a script that has none.
            client.eval("#!lua\nreturn 1", 1, _key_in(slot))


@functools.cache
def _key_in(slot: int) -> str:
    keys = (f"sketchd:probe:{number}" for number in itertools.count())
    return next(key for key in keys if key_slot(key.encode()) == slot)


def wait_for_replicas(client: Any, count: int, script: Any, keys: Sequence[str], arguments: Sequence[str]) -> None:
    """Run a script that gives 1 if it has written, and wait until so many replicas have that write."""
    with reaching_redis():
        node = client
        if isinstance(client, RedisCluster):
            node = client.get_redis_connection(client.get_node_from_key(keys[0]))
        pipeline = node.pipeline(transaction=False).eval(script.script, len(keys), *keys, *arguments)
        is_there, reached = pipeline.wait(count, _REPLICA_MILLISECONDS).execute()
    if not is_there:
        raise Unavailable("the sketch changed before its replicas could be asked")
    if reached < count:
        raise Unavailable(f"only {reached} of the {count} replicas that are asked for have the write")


def durability(client: Any) -> dict[str, Any]:
    """What an acknowledged write survives, from the settings of each primary, where they may be read."""
    try:
        found = [node.config_get(*DURABILITY_SETTINGS) for node in _primaries(client)]
    except redis.ResponseError:
        return {"level": "unknown", "warnings": ["Redis does not let its settings be read"]}
    weakest = max(found, key=lambda settings: len(_warnings(settings)))
    warnings = sorted({warning for settings in found for warning in _warnings(settings)})
    return {"level": "at-risk" if warnings else "durable", **weakest, "warnings": warnings}


def _warnings(settings: dict[str, str]) -> list[str]:
    warnings = []
    if settings.get("appendonly") != "yes":
        warnings.append("appendonly is off: a restart of Redis loses all writes since its last RDB save")
    if settings.get("appendfsync") != "always":
        warnings.append("appendfsync is not 'always': a crash can lose the last seconds of acknowledged writes")
    if settings.get("no-appendfsync-on-rewrite") == "yes":
        warnings.append("no-appendfsync-on-rewrite is on: a power cut during a rewrite can lose acknowledged writes")
    if settings.get("maxmemory-policy", "").startswith("allkeys"):
        warnings.append("maxmemory-policy may evict any key: set it to noeviction")
    return warnings
