"""The decision on each request."""

import logging
import os
import time

from sketchd.access.keys import Key, KeyFile, fingerprint, mint
from sketchd.errors import Busy, Forbidden, SketchdError, Unauthorized
from sketchd.model.addresses import is_loopback
from sketchd.settings import Settings

log = logging.getLogger(__name__)

KEYLESS = Key(id="keyless", sha256="", role="admin")
# A client that has paused may catch up on so many seconds of its rate at once.
_BURST_SECONDS = 2
# Bounds the memory that made-up tenants' names can take. Past it, all buckets start full again.
_MAX_BUCKETS = 10_000


class Guard:
    """Keys are on from the moment a keys file or an admin key exists, and never go off again in this process."""

    def __init__(self, settings: Settings) -> None:
        self.loopback_only = is_loopback(settings.host)
        self._file = KeyFile(settings.keys_path)
        self._path = str(settings.keys_path)
        self._stamp: tuple[int, ...] | None = None
        self._stored = {key.sha256: key for key in self._file.read()}
        self._unstored: dict[str, Key] = {}
        if settings.admin_key:
            digest = fingerprint(settings.admin_key.get_secret_value())
            self._unstored[digest] = Key(id="environment", sha256=digest, role="admin")
        self._keys_on = bool(self._unstored)
        self._rate = settings.limits.requests_per_second
        self._buckets: dict[str, tuple[float, float]] = {}
        if settings.keys_file and not settings.keys_file.exists():
            raise SketchdError(f"{settings.keys_file} does not exist; `sketchd keys create` makes it", "--keys-file")
        if not (self.keys_on() or self.loopback_only or settings.allow_keyless):
            remedy = "run `sketchd keys create --role admin` first, or pass --allow-keyless if the network is trusted"
            raise SketchdError(
                f"without keys, anyone who can reach {settings.host} could do anything; {remedy}", "--host"
            )

    def keys_on(self) -> bool:
        """Looks at the file each time, so that a revocation holds for the very next request."""
        try:
            found = os.stat(self._path)
            stamp = found.st_ino, found.st_mtime_ns, found.st_size
        except OSError:
            stamp = None
        if stamp != self._stamp:
            self._stamp = stamp
            self._keys_on = True
            self._stored = {}
            try:
                self._stored = {key.sha256: key for key in self._file.read()}
            except SketchdError as error:
                log.error("no stored key is accepted until this is mended: %s", error)
        return self._keys_on

    def temporary_key(self, tenant: str) -> str:
        """A write key that lasts as long as this process."""
        key, secret = mint("write", tenant)
        self._unstored[key.sha256] = key
        return secret

    def identify(self, authorization: str | None) -> Key:
        if not self.keys_on():
            return KEYLESS
        scheme, _, secret = (authorization or "").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthorized("is required, as `Bearer KEY`", "Authorization")
        digest = fingerprint(secret.strip())
        if key := self._stored.get(digest) or self._unstored.get(digest):
            return key
        raise Unauthorized("this key is unknown or revoked", "Authorization")

    @staticmethod
    def permit(key: Key, tenant: str | None, *, writing: bool) -> None:
        """`tenant` is `None` for what only an admin may see. A refusal never depends on what exists."""
        if key.role != "admin" and key.tenant != tenant:
            raise Forbidden("this needs an admin key" if tenant is None else "this key is for another tenant")
        if writing and key.role == "read":
            raise Forbidden("this key may only read")

    def count_request(self, tenant: str) -> None:
        """A token bucket for each tenant."""
        now = time.monotonic()
        burst = max(self._rate * _BURST_SECONDS, 1)
        tenant = tenant[:128]
        tokens, then = self._buckets.get(tenant, (burst, now))
        tokens = min(tokens + (now - then) * self._rate, burst)
        if tokens < 1:
            raise Busy(f"this tenant is past its limit of {self._rate:g} requests a second; nothing changed")
        if len(self._buckets) > _MAX_BUCKETS:
            self._buckets.clear()
        self._buckets[tenant] = tokens - 1, now
