"""Where a sketch stands, and the Redis keys that it is stored under. docs/storage-format.md lists them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import orjson

from sketchd.errors import Damaged, NotFound
from sketchd.model.addresses import Address

LAYOUT_VERSION = 1


@dataclass(frozen=True, slots=True)
class Head:
    """`uid` tells a sketch from an earlier one of the same name."""

    uid: str
    version: int
    spec: dict[str, Any]
    summary: dict[str, Any]
    created: float
    updated: float
    token: str = ""
    """Of the last commit. After Redis has rolled back, a version number comes again, but a token does not."""
    name_bytes: int = 0
    """What the tenant has been charged for the names. Earlier releases charged nothing."""
    forgot_at: int = 0
    """The version at which it last forgot an id. No answer from before then may be given, whatever its age."""

    @property
    def shards(self) -> int:
        return self.spec.get("shards", 1)

    @property
    def identity(self) -> str:
        """Equal only for equal content."""
        return f"{self.uid}-{self.version}-{self.token}".rstrip("-")

    def progress(self) -> dict[str, Any]:
        """The fields in Redis that each commit sets."""
        summary = orjson.dumps(self.summary)
        fields = {"version": self.version, "summary": summary, "updated": self.updated, "token": self.token}
        return fields | {"name_bytes": self.name_bytes} | ({"forgot_at": self.forgot_at} if self.forgot_at else {})

    def may_stand_for(self, later: "Head") -> bool:
        """Whether an answer of this commit will do for a caller who allows an older one."""
        return self.uid == later.uid and self.version < later.version and self.forgot_at == later.forgot_at


def head_of(address: Address, fields: Mapping[bytes, bytes]) -> Head:
    if not fields:
        raise not_found(address)
    try:
        if int(fields[b"layout"]) != LAYOUT_VERSION:
            raise Damaged("it was stored by a later release; upgrade this server", f"sketch {address}")
        spec, summary = orjson.loads(fields[b"spec"]), orjson.loads(fields[b"summary"])
        created, updated = float(fields[b"created"]), float(fields[b"updated"])
        token = fields.get(b"token", b"").decode()
        counts = (int(fields.get(name, 0)) for name in (b"name_bytes", b"forgot_at"))
        return Head(fields[b"uid"].decode(), int(fields[b"version"]), spec, summary, created, updated, token, *counts)
    except (KeyError, ValueError) as error:
        raise Damaged(f"its head in Redis is unreadable ({error!r})", f"sketch {address}") from None


def as_dict(reply: Any) -> dict[bytes, bytes]:
    """A script gives a hash as a flat list."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


def not_found(address: Address) -> NotFound:
    return NotFound(f"the tenant {address.tenant} has no sketch named {address.name.partition('~')[0]}")


def sketch_keys(address: Address, *parts: str) -> list[str]:
    return tenant_keys(address.tenant, *(f"sketch:{address.name}:{part}" for part in parts))


def tenant_keys(tenant: str, *parts: str) -> list[str]:
    """All of a tenant's keys share one hash tag, so on Redis Cluster too they change together."""
    return [f"sketchd:{{{tenant}}}:{part}" for part in parts]
