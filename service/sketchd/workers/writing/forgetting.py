"""`POST S/forget`. The ids are in the request alone: no log entry, receipt or message has them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xxhash

from sketch_core.labels import AXES
from sketch_core.naming.ids import as_ids
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import read_json_object, with_exact_integers, write_json
from sketchd.errors import InvalidInput
from sketchd.model.limits import Limits

Positions = frozenset[tuple[str, int]]
"""Of ids in a request: the axis, and the place in its list."""


class Forgotten(NamedTuple):
    here: int
    known: Positions
    """Of each line that this shard or an earlier one knew. Empty with a shape, where all shards know the same."""

    @property
    def total(self) -> int:
        return max(self.here, len(self.known))


def decode_ids(body: Body, limits: Limits) -> dict[str, list[Any]]:
    data = body.plain(limits)
    fields = with_exact_integers(read_json_object(data), str(data, "utf-8"))
    if not fields or fields.keys() - set(AXES):
        raise InvalidInput('must be {"rows": [...], "columns": [...]}, or have one of the two', "body")
    for axis, ids in fields.items():
        if not isinstance(ids, list):
            raise InvalidInput("must be a list of ids", axis)
    return {axis: fields.get(axis, []) for axis in AXES}


def digest_of(ids: Mapping[str, list[Any]]) -> str:
    """Short, since it only has to catch a key that is used twice by mistake."""
    return xxhash.xxh3_64_hexdigest(write_json([list(map(str, ids[axis])) for axis in AXES]))[:6]


def forget(sketch: Any, ids: Mapping[str, list[Any]], known: Positions) -> Forgotten:
    if not hasattr(sketch, "forget"):
        raise InvalidInput(f"a {sketch.spec.kind} sketch cannot forget; only a transformed one can", "forget")
    for axis in AXES if sketch.spec.is_open else ():
        found = getattr(sketch.axis_names, axis).find(as_ids(ids[axis], axis, is_open=True))
        indices, firsts = np.unique(found, return_index=True)
        known |= {(axis, at) for at in firsts[indices >= 0].tolist()}
    return Forgotten(sketch.forget(**ids), known)


def warning_of(ids: Mapping[str, list[Any]], forgotten: Forgotten) -> str | None:
    asked = sum(len(set(map(str, ids[axis]))) for axis in AXES)
    unknown = asked - forgotten.total
    return f"the sketch did not know {unknown:,} of the {asked:,} ids" if unknown > 0 else None
