"""Large snapshots on their way into Redis, a chunk at a time so that no command keeps it from the others for long."""

import secrets
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sketch_core.snapshot import Buffer
from sketchd.errors import Unavailable
from sketchd.model.addresses import Address
from sketchd.store.connection import reaching_redis
from sketchd.store.disk import Disk
from sketchd.store.heads import sketch_keys

# Redis takes a few milliseconds over so many.
CHUNK_BYTES = 4 * 2**20
# Only the chunks of a writer that has died are left to expire.
STAGING_SECONDS = 3600


class Staged(NamedTuple):
    """A hash from chunk numbers to bytes. It expires unless a script gives it a lasting name."""

    key: str
    listing: str
    """The set that lists a sketch's staged keys, so that a delete finds them."""
    chunks: int = 0

    @classmethod
    def new(cls, address: Address) -> "Staged":
        key, listing = sketch_keys(address, f"staged:{secrets.token_hex(8)}", "staging")
        return cls(key, listing)


class Staging:
    def __init__(self, client: Any, disk: Disk, chunk_bytes: int) -> None:
        self._redis = client
        self._disk = disk
        self._chunk_bytes = chunk_bytes

    def extended(self, staged: Staged, parts: Iterable[Buffer]) -> Staged:
        """With these bytes appended."""
        with reaching_redis():
            for chunk in _chunks(parts, self._chunk_bytes):
                self._disk.require(len(chunk))
                pipeline = self._redis.pipeline(transaction=True)
                pipeline.hset(staged.key, str(staged.chunks), chunk).expire(staged.key, STAGING_SECONDS)
                pipeline.sadd(staged.listing, staged.key).expire(staged.listing, STAGING_SECONDS).execute()
                staged = staged._replace(chunks=staged.chunks + 1)
        return staged

    def read(self, staged: Staged) -> bytes:
        with reaching_redis():
            chunks = [self._redis.hget(staged.key, str(number)) for number in range(staged.chunks)]
        if None in chunks:
            raise lost_chunks()
        return b"".join(chunks)

    def drop(self, staged: Staged) -> None:
        with reaching_redis():
            self._redis.unlink(staged.key)
            self._redis.srem(staged.listing, staged.key)


def lost_chunks() -> Unavailable:
    return Unavailable("Redis lost part of the snapshot before it was committed")


def _chunks(parts: Iterable[Buffer], size: int) -> Iterator[bytes]:
    held: list[memoryview] = []
    room = size
    for part in parts:
        rest = memoryview(part)
        while len(rest) >= room:
            yield b"".join([*held, rest[:room]])
            held = []
            rest = rest[room:]
            room = size
        held.append(rest)
        room -= len(rest)
    if room < size:
        yield b"".join(held)
