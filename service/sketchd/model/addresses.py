"""Tenants, the names within them, and network addresses."""

import functools
import ipaddress
import re
from dataclasses import dataclass

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput

# Safe as it stands in a URL, a Redis key (no braces or colons), a header and a log line.
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"
_NAME = re.compile(NAME_PATTERN)


def checked_name(name: object, place: str) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        rule = "1 to 128 letters, digits, dots, dashes or underscores, starting with a letter or digit"
        raise InvalidInput(f"must be {rule}, not {quoted(name)}", place)
    return name


@dataclass(frozen=True, slots=True)
class Address:
    tenant: str
    name: str

    @classmethod
    def checked(cls, tenant: object, name: object) -> "Address":
        return cls(checked_name(tenant, "tenant"), checked_name(name, "name"))

    def __str__(self) -> str:
        return f"{self.tenant}/{self.name}"


@functools.lru_cache(maxsize=16)  # each request asks, and nearly all name the same host
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def local_host(listening_on: str) -> str:
    """Where a server that listens on this address is reached from its own machine."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listening_on, listening_on)
