"""Finding a primary through Redis Sentinel, and following it through failovers."""

import re
import threading
import time
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import SSLConnection, parse_url
from redis.retry import Retry
from redis.sentinel import MasterNotFoundError, SentinelConnectionPool

from sketchd.errors import SketchdError

# `urlsplit` refuses a list of IPv6 addresses.
_URL = re.compile(
    r"(?P<scheme>rediss?)(?P<mark>\+sentinel)?://(?P<login>[^/?]*@)?(?P<hosts>[^/?]*)(?P<path>[^?]*)(\?(?P<query>.*))?",
    re.IGNORECASE,
)
_REDIS_PORT = 6379
_SENTINEL_PORT = 26379
# A sound Sentinel answers from memory, and the next is waiting to be asked.
_TIMEOUT_SECONDS = 1
# A replaced primary that is still up takes writes for some seconds more, and then loses them. So the Sentinels are
# asked this often while there is work, and not only when a connection breaks.
_RECHECK_SECONDS = 0.25
# For so long a command waits for that answer. Sentinels that hang must not hold up a sound primary.
_RECHECK_WAIT_SECONDS = 0.05


def names_sentinels(url: str) -> bool:
    """Whether the URL can mean nothing else. A plain one may lead to a Sentinel too."""
    parts = _URL.fullmatch(url)
    return parts is not None and bool(parts["mark"] or "," in parts["hosts"] or "sentinel_" in (parts["query"] or ""))


def primary_pool(url: str, **options: Any) -> redis.ConnectionPool:
    """For `redis[s][+sentinel]://[USER:PASSWORD@]HOST[:PORT][,HOST[:PORT]...][/NAME][/DB][?OPTIONS]`."""
    parts = _URL.fullmatch(url)
    if parts is None:
        raise ValueError("a Sentinel's address must start with redis:// or rediss://")
    steps = [unquote(step) for step in parts["path"].split("/") if step]
    database = steps.pop() if steps and steps[-1].isdecimal() else "0"
    if len(steps) > 1:
        raise ValueError("after the Sentinels' addresses, the path must be /NAME, /DB or /NAME/DB")

    options |= parse_url(f"{parts['scheme']}://{parts['login'] or ''}/{database}?{parts['query'] or ''}")
    options["ssl"] = options.pop("connection_class", None) is SSLConnection
    own_login = {name: options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    shared_login = {name: options[name] for name in own_login if name in options}
    # A Sentinel often has its primary's password, and as often has none, in which case it refuses any.
    logins = [own_login] if any(own_login.values()) else [shared_login, {}] if shared_login else [{}]
    tls = {name: value for name, value in options.items() if name.startswith("ssl")}
    port = _SENTINEL_PORT if names_sentinels(url) else _REDIS_PORT
    hosts = parts["hosts"].split(",")
    sentinels = _Sentinels([_client(host, port, **login, **tls) for login in logins for host in hosts])
    return _PrimaryPool(sentinels.watched_name(*steps), sentinels, **options)


def _client(host: str, default_port: int, **options: Any) -> redis.Redis:
    address = urlsplit(f"//{host}")
    if not address.hostname:
        raise ValueError("a Sentinel's address is empty")
    return redis.Redis(
        address.hostname,
        address.port or default_port,
        socket_timeout=_TIMEOUT_SECONDS,
        socket_connect_timeout=_TIMEOUT_SECONDS,
        retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
        protocol=2,
        decode_responses=True,
        **options,
    )


class _Sentinels:
    """In place of redis-py's, which gives up a sound primary while no Sentinel answers."""

    def __init__(self, clients: list[redis.Redis]) -> None:
        self._clients = clients
        self._primary: tuple[str, int] | None = None

    def watched_name(self, name: str | None = None) -> str:
        """The primary's name, which may be left out where there is only one."""
        names = sorted(self._ask("sentinel_masters"))
        if name is None and len(names) == 1:
            return names[0]
        if name is None or name not in names:
            cause = f"the Sentinel watches {', '.join(names)}: name one, as in redis://HOST:PORT/{names[0]}"
            raise SketchdError(cause, "--redis-url")
        return name

    def discover_master(self, name: str) -> tuple[str, int] | None:
        """What redis-py's pool calls."""
        try:
            host, port = self._ask("execute_command", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
            self._primary = host, int(port)
        except MasterNotFoundError:
            if self._primary is None:
                raise
        return self._primary

    def _ask(self, method: str, *arguments: str) -> Any:
        """The first answer that is not empty. The Sentinel that gave it is asked first from then on."""
        clients = self._clients
        faults = []
        for at, client in enumerate(clients):
            try:
                if answer := getattr(client, method)(*arguments):
                    self._clients = clients[at:] + clients[:at]
                    return answer
                faults.append("it watches no such primary")
            except redis.RedisError as error:
                faults.append(str(error))
        raise MasterNotFoundError(f"no Sentinel names a primary: {'; '.join(dict.fromkeys(faults))}")


class _PrimaryPool(SentinelConnectionPool):
    _checker: threading.Thread | None = None
    _checked_at = 0.0

    def get_connection(self, *arguments: Any, **options: Any) -> Any:
        is_checking = self._checker is not None and self._checker.is_alive()
        if not is_checking and time.monotonic() - self._checked_at > _RECHECK_SECONDS:
            checker = self._checker = threading.Thread(target=self._recheck, name="sentinels", daemon=True)
            checker.start()
            checker.join(_RECHECK_WAIT_SECONDS)
        return super().get_connection(*arguments, **options)

    def _recheck(self) -> None:
        with suppress(redis.RedisError):
            self.get_master_address()  # closes the connections to a former primary
        self._checked_at = time.monotonic()
