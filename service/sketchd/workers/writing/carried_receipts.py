"""Receipts that travel with a snapshot: their bytes, and the checks on those that an import brings."""

import gzip
import io
import itertools
import zlib
from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
import orjson
import xxhash
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sketch_core import Sketch
from sketch_core.snapshot import Buffer, packed_parts, unpack
from sketchd.errors import InvalidInput, TooLarge
from sketchd.model.addresses import Address
from sketchd.model.limits import MAX_KEY_BYTES, MAX_MARK_BYTES
from sketchd.receipts import RECEIPTS_ARRAY
from sketchd.store.receipts import KEPT_RECEIPTS, Receipts, ReceiptStore
from sketchd.workers.writing import digests

# Room for the longest name and mark, with every character escaped.
_LINE_BYTES = 16 * 2**10
# Room for all that a sketch keeps, each with a full mark.
_MOST_BYTES = 160 * 2**20

_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Digest = Annotated[str, Field(max_length=MAX_KEY_BYTES)]


class _Receipt(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    in_doubt: Literal[True] = True


class _OfKey(_Receipt):
    accepted: _Count
    version: _Count
    digest: _Digest | None


class _OfProducer(_Receipt):
    sequence: _Count
    digests: dict[Annotated[str, Field(max_length=19)], _Digest] = Field({}, max_length=8)
    mark: str = Field("", max_length=MAX_MARK_BYTES)


_MODELS: dict[str, type[_Receipt]] = {"key": _OfKey, "producer": _OfProducer}


def packed(shards: Iterable[Receipts]) -> bytes:
    """Gzipped lines of JSON, with the newest receipts of each shard."""
    lines: list[bytes] = []
    size = 0
    for name, text in filter(None, itertools.chain(*itertools.zip_longest(*(shard.items() for shard in shards)))):
        if name.startswith("owner:"):
            continue
        fields = orjson.loads(text)
        # The key of a replacement stands for no rows, and means nothing to another sketch.
        if fields.pop("replaced", False) and name.startswith("key:"):
            continue
        line = orjson.dumps([name, fields], option=orjson.OPT_APPEND_NEWLINE)
        size += len(line)
        if len(lines) == KEPT_RECEIPTS or size > _MOST_BYTES:
            break
        lines.append(line)
    return gzip.compress(b"".join(lines), compresslevel=1, mtime=0)


def lasting(receipts: Receipts, forgot_at: int) -> Receipts:
    """With no digest that forgetting has spoilt: the sketch that takes these will not know of that."""
    kept = dict(receipts)
    for name, text in receipts.items() if forgot_at else ():
        if name.startswith("key:") and (fields := orjson.loads(text))["version"] < forgot_at:
            kept[name] = orjson.dumps(fields | {"digest": digests.after_forgetting(fields["digest"])})
    return kept


def attached(parts: list[Buffer], receipts: bytes) -> list[Buffer]:
    """A snapshot with one more array, which the library passes over. With no receipts it stays as it is."""
    if receipts == packed([]):
        return parts
    state = unpack(b"".join(parts))
    state.arrays[RECEIPTS_ARRAY] = np.frombuffer(receipts, np.uint8)
    return packed_parts(state)


def digest_of(parts: Iterable[Buffer]) -> str:
    hasher = xxhash.xxh3_128()
    for part in parts:
        hasher.update(part)
    return hasher.hexdigest()


def receipts_of(data: Buffer, sketch: Sketch, address: Address, store: ReceiptStore, version: int) -> Receipts | None:
    """Those of the `sketch` whose snapshot is `data`, as `address` is to have them at `version`. `None` if unknown."""
    if (array := unpack(data).arrays.get(RECEIPTS_ARRAY)) is not None:
        return _checked(array.tobytes(), version)
    if not sketch.summary()[sketch.takes[0]]:
        return {}
    remembered = store.recall(address, digest_of([data]))
    return None if remembered is None else _checked(remembered, version)


def _checked(data: bytes, version: int) -> Receipts:
    receipts: Receipts = {}
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as lines:
            for number, line in enumerate(iter(lambda: lines.readline(_LINE_BYTES), b"")):
                if number == KEPT_RECEIPTS or lines.tell() > _MOST_BYTES:
                    raise TooLarge(f"may be {KEPT_RECEIPTS:,} at most, in {_MOST_BYTES:,} bytes", "snapshot.receipts")
                name, text = _checked_line(line, version, f"snapshot.receipts[{number}]")
                receipts[name] = text
    except (OSError, EOFError, zlib.error):
        raise InvalidInput("are damaged: they are not whole gzip data", "snapshot.receipts") from None
    return receipts


def _checked_line(line: bytes, version: int, place: str) -> tuple[str, bytes]:
    try:
        name, fields = orjson.loads(line)
        kind, _, text = name.partition(":")
        _MODELS[kind].model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidInput(fault["msg"], ".".join([place, *map(str, fault["loc"])])[:100]) from None
    except (ValueError, TypeError, AttributeError, KeyError):
        raise InvalidInput("must be a key's or a producer's name, and its receipt", place) from None
    if not 0 < len(text.encode()) <= MAX_KEY_BYTES:
        raise InvalidInput(f"must have a name of 1 to {MAX_KEY_BYTES} bytes", place)
    if "version" in fields:  # a repeat must not be told of a version that is yet to come
        fields["version"] = min(fields["version"], version)
    return name, orjson.dumps(fields)
