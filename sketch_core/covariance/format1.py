"""The state of a covariance sketch as snapshot format 1 had it, brought to today's layout.

Format 1 has no column norms and no record of what the shrinks took. It holds a Gram matrix whole, and only up to three
times `size` columns; wider `auto` sketches hold rows, also where they now keep the Gram matrix.
"""

import math
from typing import Any

import numpy as np

from sketch_core.covariance.algebra.spectrum import MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketch_core.covariance.engines.corrections import Corrections
from sketch_core.covariance.engines.gram import packed
from sketch_core.covariance.engines.readout import relative_rounding
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.timelines.segment import LEAST_EXPONENT
from sketch_core.snapshot import State, damaged


def upgraded(timeline: State, spec: CovarianceOptions) -> State | None:
    """`None` for a later format."""
    if "0" not in timeline.fields or "energy" not in timeline.part("0").fields:
        return None
    count = timeline.integer("segments", 1, spec.max_segments)
    result = State({"segments": count})
    for number in map(str, range(count)):
        result.put(number, _upgraded_segment(timeline.part(number), spec))
    return result


def _upgraded_segment(segment: State, spec: CovarianceOptions) -> State:
    energy = segment.number("energy", 0, MAX_STORED_ENERGY)
    exponent = segment.integer("exponent", -1100, 512)
    engine = segment.part("engine")
    if "gram" in engine.arrays:
        gram = engine.array("gram", np.float64, (spec.dim, spec.dim))
        energies = np.maximum(gram.diagonal(), 0)
        engine = _gram_state(gram, 0.0, 0.0)
    else:
        energies = _guessed_column_energies(engine, energy, spec.dim)
        if spec.method == "auto":
            rounding = relative_rounding(spec, segment.integer("steps", 0, 2**62)) * energy
            engine = _upgraded_blocks(engine, spec, energy, rounding)
    if exponent < LEAST_EXPONENT:
        engine = _rescaled(engine, exponent - LEAST_EXPONENT)
    fields = {name: segment.fields.get(name) for name in ("count", "weight", "steps")}
    result = State(fields | {"exponent": max(exponent, LEAST_EXPONENT)})
    with np.errstate(over="ignore"):
        result.arrays["norms"] = np.ldexp(np.sqrt(energies), exponent)
    if "mean" in segment.arrays:
        result.arrays["mean"] = segment.arrays["mean"]
    result.put("engine", engine)
    return result


def _gram_state(gram: np.ndarray, error: float, excess: float) -> State:
    fields = {"draws": 0, "error": error, "excess": excess, "slack": 0.0, "backoff": 0.0}
    return State(fields, {"triangle": packed(gram)})


def _upgraded_blocks(engine: State, spec: CovarianceOptions, energy: float, rounding: float) -> State:
    kept = Spectrum.restore(engine.part("kept"), spec.dim, CertifiedBlocks.max_rows(spec))
    if spec.keeps_gram:
        error, excess = (engine.number(name, 0, MAX_STORED_ENERGY) + rounding for name in ("error", "excess"))
        return _gram_state(kept.rows.T @ kept.rows, error, excess)
    fields = {name: value for name, value in engine.fields.items() if name != "credit"}
    fields |= {"slack": engine.fields.get("credit"), "coarse_energy": energy}
    result = State(fields, dict(engine.arrays))
    result.put("corrections", Corrections.zeros(spec, len(kept)).state())
    return result


def _guessed_column_energies(engine: State, energy: float, width: int) -> np.ndarray:
    """What the rows hold of each column, with the rest of the known total shared evenly among the columns in use."""
    held = np.zeros(width)
    for name in engine.arrays:
        if name.endswith("rows"):
            rows = engine.array(name, np.float64, (None, width))
            if np.abs(rows).max(initial=0) > MAX_STORED_ENERGY:
                raise damaged(f"{name} is out of range")
            held += np.einsum("ij,ij->j", rows, rows)
    if held.sum() > energy:
        return held * (energy / held.sum())
    used = held > 0 if held.any() else np.ones(width, bool)
    return held + used * (energy - held.sum()) / used.sum()


def _rescaled(engine: State, shift: int) -> State:
    """With its rows times 2^shift."""
    fields = {name: math.ldexp(v, 2 * shift) if isinstance(v, float) else v for name, v in engine.fields.items()}
    arrays = {name: np.ldexp(a, shift if name.endswith("rows") else 2 * shift) for name, a in engine.arrays.items()}
    return State(fields, arrays)


def state_of_attributes(attributes: dict[str, Any]) -> tuple[CovarianceSpec, State]:
    """The spec and state of a sketch that was pickled attribute by attribute, as in the release of format 1."""
    spec = CovarianceSpec.parse({name: value for name, value in vars(attributes["spec"]).items() if value is not None})
    timeline = State({"segments": len(attributes["_timeline"].segments)})
    for number, segment in enumerate(attributes["_timeline"].segments):
        timeline.put(str(number), _state_of_object(segment))
    state = State({"rows": attributes["_count"], "raw_energy": attributes["_raw_energy"]})
    state.put("timeline", timeline)
    pending = vars(attributes["_pending"])
    values = np.frombuffer(pending["_values"])
    arrays: dict[str, np.ndarray]
    if pending["_sparse"]:
        starts = np.concatenate([[0], np.cumsum(np.frombuffer(pending["_lengths"], np.int32))])
        arrays = {"values": values, "columns": np.frombuffer(pending["_columns"], np.int32), "starts": starts}
    else:
        arrays = {"rows": values.reshape(-1, spec.dim)}
    state.put("pending", State({}, arrays))
    return spec, state


def _state_of_object(part: Any) -> State:
    """Format 1 named its fields and arrays after the attributes."""
    state = State()
    for attribute, value in vars(part).items():
        name = attribute.lstrip("_")
        if isinstance(value, np.ndarray):
            state.arrays[name] = value
        elif isinstance(value, int | float):
            state.fields[name] = float(value) if isinstance(value, float) else value
        elif name == "mean" and value:
            state.arrays[name] = np.stack([value.high, value.low])
        elif value is not None and name != "spec":
            state.put(name, _state_of_object(value))
    return state
