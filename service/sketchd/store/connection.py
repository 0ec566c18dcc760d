"""Connecting to Redis, and what its settings mean for an acknowledgement."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

from sketchd.errors import SketchdError, Unavailable

TIMEOUT_SECONDS = 20
_ERRORS = (redis.RedisError, redis.exceptions.RedisClusterException, OSError)


@contextmanager
def reaching_redis() -> Iterator[None]:
    """Report any failure of Redis as retryable."""
    try:
        yield
    except redis.exceptions.OutOfMemoryError as error:
        raise Unavailable("Redis is out of memory and refuses writes") from error
    except _ERRORS as error:
        # The message may hold an address or a key, which is for the operator's log and not for a tenant.
        raise Unavailable(f"Redis did not answer as it should ({type(error).__name__})") from error


def connect(url: str, timeout: float = TIMEOUT_SECONDS) -> Any:
    """A thread-safe client of the server or the cluster at `url`."""
    options: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": min(timeout, 5),
        "socket_read_size": 2**20,
        "protocol": 2,
    }
    try:
        # The one retry replaces a connection that died while idle. Every command sent here is safe to run twice.
        client = redis.Redis.from_url(url, retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)), **options)
    except ValueError as error:
        raise SketchdError(str(error), "--redis-url") from None
    with reaching_redis():
        server = client.info()
        if int(str(server.get("redis_version", "7")).partition(".")[0]) < 7:
            raise SketchdError(f"needs Redis 7 or later, or Valkey, not Redis {server['redis_version']}", "--redis-url")
        if not server.get("cluster_enabled"):
            return client
        client.close()
        return RedisCluster.from_url(url, **options)


def _primaries(client: Any) -> list[Any]:
    if isinstance(client, RedisCluster):
        return [client.get_redis_connection(node) for node in client.get_primaries()]
    return [client]


def check_writable(client: Any) -> None:
    """Raise `Unavailable` unless every primary would take a commit now."""
    with reaching_redis():
        for node in _primaries(client):
            # Writes nothing, but is refused like a commit: by a replica, a full memory or a failing disk.
            node.eval("#!lua\nreturn 1", 0)


def durability(client: Any) -> dict[str, Any]:
    """What an acknowledged write survives, from the settings of each primary, where they may be read."""
    try:
        found = [node.config_get("appendonly", "appendfsync", "maxmemory-policy") for node in _primaries(client)]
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
    if settings.get("maxmemory-policy", "").startswith("allkeys"):
        warnings.append("maxmemory-policy may evict any key: set it to noeviction")
    return warnings
