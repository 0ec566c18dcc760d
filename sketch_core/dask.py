"""Sketching a Dask array or data frame: each run of rows where it lies, then merges. Needs the `dask` extra."""

from collections.abc import Callable, Mapping
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp

from sketch_core.base import Sketch
from sketch_core.errors import SketchError
from sketch_core.labels import Labels
from sketch_core.registry import create, from_bytes, parse_spec
from sketch_core.validation import as_count, as_row_weights


def sketch_array(
    array: Any, spec: Mapping[str, Any], fan_in: int = 4, *, weights: Any = None, **compute_options: Any
) -> Sketch:
    """The sketch of a Dask array or data frame. Each run of rows is sketched where it lies, so only sketches travel.

    - `array`: two-dimensional, with dense or SciPy sparse chunks. A data frame's column names become the sketch's.
    - `spec`: as for `sketch_core.create`.
    - `fan_in`: how many sketches each task merges.
    - `weights`: one for each row, for a covariance sketch.
    - `compute_options`: for Dask's `compute`, such as its scheduler.

    Where the chunks' heights matter and are not known, a first pass counts them. Raises `SketchError` for bad input.

    >>> import dask.array as da
    >>> sketch_array(da.ones((100, 4), chunks=25), {"kind": "covariance", "dim": 4}).factors(1).singular_values
    array([20.])
    """
    checked = parse_spec(spec)
    fan_in = as_count(fan_in, "fan_in", 2)
    if checked.is_open:
        raise SketchError("is required: an array's cells have places, and no names", "spec.shape")
    height, width = checked.matrix_shape()
    if array.ndim != 2 or array.shape[1] != width:
        raise SketchError(f"must have the shape ({height or 'any'}, {width}), not {_shape_of(array)}", "array")
    if weights is not None and height is not None:
        raise SketchError(f"are for a covariance sketch, not a {checked.kind} one", "weights")
    runs = _runs_of(array)
    starts = [0] * (len(runs) + 1)
    if height is not None or weights is not None:
        starts = np.cumsum([0, *_heights_of(array, runs, compute_options)]).tolist()
    if height not in (None, starts[-1]):
        raise SketchError(f"must have the shape ({height}, {width}), not {(starts[-1], width)}", "array")
    weights = None if weights is None else as_row_weights(weights, starts[-1])
    parts = [
        dask.delayed(_sketch_run)(checked.as_json(), run, start, None if weights is None else weights[start:stop])
        for run, start, stop in zip(runs, starts, starts[1:], strict=False)
    ]
    while len(parts) > 1:
        parts = [dask.delayed(_merge)(*parts[at : at + fan_in]) for at in range(0, len(parts), fan_in)]
    sketch = from_bytes(parts[0].compute(**compute_options))
    names = tuple(getattr(array, "columns", ()))
    if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        sketch.labels = Labels(columns=names)
    return sketch


def map_rows(function: Callable[[Any], np.ndarray], array: Any) -> np.ndarray:
    """`function` of each run of rows of a Dask array or data frame, computed and joined."""
    return np.concatenate(dask.compute(*(dask.delayed(function)(run) for run in _runs_of(array))))


def _shape_of(array: Any) -> tuple[Any, ...]:
    return tuple(extent if isinstance(extent, int) else "any" for extent in array.shape)


def _runs_of(array: Any) -> list[Any]:
    if not hasattr(array, "numblocks"):
        return list(array.to_delayed())
    return list((array.rechunk({1: -1}) if array.numblocks[1] > 1 else array).to_delayed().ravel())


def _heights_of(array: Any, runs: list[Any], compute_options: dict[str, Any]) -> list[int]:
    if hasattr(array, "chunks") and not np.isnan(array.chunks[0]).any():
        return list(array.chunks[0])
    return list(dask.compute(*(run.shape[0] for run in runs), **compute_options))


def _sketch_run(spec: dict[str, Any], rows: Any, start: int, weights: np.ndarray | None) -> bytes:
    sketch: Any = create(spec)
    if sketch.takes[0] == "rows":
        sketch.update(rows, weights)
    else:
        cells = sp.coo_array(rows if sp.issparse(rows) else np.asarray(rows))
        sketch.update(cells.row + start, cells.col, cells.data)
    return sketch.to_bytes()


def _merge(first: bytes, *rest: bytes) -> bytes:
    sketch = from_bytes(first)
    for data in rest:
        sketch.merge(from_bytes(data))
    return sketch.to_bytes()
