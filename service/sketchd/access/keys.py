"""The keys file. It holds a SHA-256 of each key, which is enough: a key is 256 random bits, not a password."""

import fcntl
import hashlib
import json
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ValidationError, model_validator

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput, NotFound, SketchdError
from sketchd.model.addresses import checked_name

Role = Literal["read", "write", "admin"]


class Key(BaseModel):
    id: str
    sha256: str
    role: Role
    tenant: str | None = None
    label: str = ""
    created: str = ""

    @model_validator(mode="after")
    def _only_admins_lack_a_tenant(self) -> Self:
        if (self.role == "admin") != (self.tenant is None):
            raise ValueError("a read or write key has a tenant, and an admin key has none")
        return self


class _Contents(BaseModel):
    version: Literal[1]
    keys: list[Key]


def fingerprint(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def mint(role: Role, tenant: str | None, label: str = "") -> tuple[Key, str]:
    """A key's record, and the secret itself."""
    if (role == "admin") != (tenant is None):
        raise InvalidInput("a read or write key needs one, and an admin key takes none", "--tenant")
    identity = secrets.token_hex(4)
    secret = f"skd_{identity}_{secrets.token_urlsafe(32)}"
    now = datetime.now(UTC).isoformat(timespec="seconds")
    tenant = None if tenant is None else checked_name(tenant, "--tenant")
    return Key(id=identity, sha256=fingerprint(secret), role=role, tenant=tenant, label=label, created=now), secret


class KeyFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> list[Key]:
        try:
            return _Contents.model_validate_json(self.path.read_text("utf-8-sig")).keys
        except FileNotFoundError:
            return []
        except ValidationError as error:
            fault = error.errors()[0]
            raise SketchdError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}", str(self.path)) from None
        except (OSError, UnicodeError) as error:
            raise SketchdError(f"cannot be read: {error}", str(self.path)) from None

    def create(self, role: Role, tenant: str | None, label: str = "") -> str:
        """Gives the secret, which is not stored and cannot be shown again."""
        key, secret = mint(role, tenant, label)
        with self._editing() as keys:
            keys.append(key)
        return secret

    def revoke(self, identity: str) -> None:
        if all(key.id != identity for key in self.read()):
            raise NotFound(f"no key has the id {quoted(identity[:12])}; `sketchd keys list` shows them")
        with self._editing() as keys:
            keys[:] = [key for key in keys if key.id != identity]

    @contextmanager
    def _editing(self) -> Iterator[list[Key]]:
        """One editor at a time, and a server never sees half a file."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self.path.with_name(f"{self.path.name}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            keys = self.read()
            yield keys
            with tempfile.NamedTemporaryFile("w", dir=self.path.parent, delete=False) as draft:
                json.dump(_Contents(version=1, keys=keys).model_dump(), draft, indent=1)
                draft.flush()
                os.fsync(draft.fileno())
            os.replace(draft.name, self.path)
