"""Sketching a Dask array: each run of rows where it lies, then a tree of merges. Needs the `dask` extra."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp

from sketch_core.base import Sketch
from sketch_core.errors import SketchError
from sketch_core.registry import create, from_bytes, parse_spec
from sketch_core.validation import as_count


def sketch_array(array: Any, spec: Mapping[str, Any], fan_in: int = 4, **compute_options: Any) -> Sketch:
    """The sketch of a two-dimensional Dask array with dense or SciPy sparse chunks. Only sketches travel."""
    checked, fan_in = parse_spec(spec), as_count(fan_in, "fan_in", 2)
    height, width = checked.matrix_shape()
    if array.ndim != 2 or array.shape[1] != width or height not in (None, array.shape[0]):
        raise SketchError(f"must have the shape ({height or 'any'}, {width}), not {array.shape}", "array")
    runs = array.rechunk({1: -1}) if array.numblocks[1] > 1 else array
    starts = np.cumsum([0, *runs.chunks[0]])
    parts = [
        dask.delayed(_sketch_run)(checked.as_json(), run, start)
        for (run,), start in zip(runs.to_delayed(), starts, strict=False)
    ]
    while len(parts) > 1:
        parts = [dask.delayed(_merge)(*parts[at : at + fan_in]) for at in range(0, len(parts), fan_in)]
    return from_bytes(parts[0].compute(**compute_options))


def _sketch_run(spec: dict[str, Any], rows: Any, start: int) -> bytes:
    sketch: Any = create(spec)
    if sketch.takes[0] == "rows":
        sketch.update(rows)
    else:
        cells = sp.coo_array(rows)
        sketch.update(cells.row + start, cells.col, cells.data)
    return sketch.to_bytes()


def _merge(first: bytes, *rest: bytes) -> bytes:
    sketch = from_bytes(first)
    for data in rest:
        sketch.merge(from_bytes(data))
    return sketch.to_bytes()
