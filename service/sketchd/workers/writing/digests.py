"""The digest in a key's receipt, which tells a batch that is sent again from another one under the same key.

A digest of indices is the same however the ids were spelled, but forgetting moves the indices. One of the ids as they
were sent outlasts that. So updates get both, as `INDICES+IDS`, and either may match. The shards of an open sketch each
have their own indices, which an export does not keep, so they have `ids:IDS` alone.
"""

import re

import numpy as np
import xxhash

from sketchd.model import batches
from sketchd.model.batches import Batch, UpdateBatch

UNCHECKED = "?"
"""In place of a digest that can no longer be worked out. Any content then counts as a repeat."""
_IDS_ONLY = "ids:"
_BOTH = "+"
_INDICES_ONLY = re.compile("[0-9a-f]{16}")


def digest_of(as_sent: Batch, located: Batch, *, has_lasting_indices: bool) -> str:
    if not has_lasting_indices:
        return _IDS_ONLY + batches.digest(as_sent)
    if not isinstance(as_sent, UpdateBatch) or as_sent.is_located:  # a file's reader has looked up its names
        return batches.digest(located)
    return batches.digest(located) + _BOTH + _of_ids(as_sent)


def matches_as_sent(earlier: str, batch: Batch) -> bool:
    if earlier.startswith(_IDS_ONLY):
        return earlier == _IDS_ONLY + batches.digest(batch)
    return _BOTH in earlier and isinstance(batch, UpdateBatch) and earlier.endswith(_BOTH + _of_ids(batch))


def matches_located(earlier: str, batch: Batch) -> bool:
    return earlier.partition(_BOTH)[0] == batches.digest(batch)


def after_forgetting(digest: str | None) -> str | None:
    """What is left of a digest that was made before the sketch last forgot."""
    return UNCHECKED if digest and _INDICES_ONLY.fullmatch(digest) else digest


def _of_ids(batch: UpdateBatch) -> str:
    hasher = xxhash.xxh3_64()
    for name, array in batch.arrays().items():
        hasher.update(f"{name}{array.shape}".encode())
        dtype = np.uint8 if name.endswith(".text") else np.float64 if name == "delta" else np.int64
        hasher.update(np.ascontiguousarray(array, dtype).reshape(-1).data)
    return hasher.hexdigest()
