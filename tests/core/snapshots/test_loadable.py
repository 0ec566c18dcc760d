"""Each state that a sketch can reach loads again, answers the same, and goes on the same.

For a long run, set SKETCH_HISTORIES to the number of lives for each kind.
"""

import os
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.snapshot import pack, unpack
from sketch_core.times import arriving_at
from tests.core.histories import HISTORIES, START, WideCovariance

LIVES = int(os.environ.get("SKETCH_HISTORIES", "0"))
# Beside the first few seeds, those that have each shown a fault of their own.
QUICK_SEEDS = {
    "covariance": [*range(20), 41, 85, 86, 124],
    "transformed": [*range(8), 206, 225],
    "linear": range(3),
}
STEPS = 10
EDITS = 5
# Fixed, so that a seed means the same on any day. Many lives run ahead of it.
PRESENT = START + 4000

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.errors.SketchWarning")
every_life = pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind in sc.KINDS for seed in range(LIVES) or QUICK_SEEDS[kind]]
)


def answers(sketch, questions):
    found = {"summary": sketch.summary()}
    for name in sketch.queries:
        try:
            found[name] = sketch.answer(name, questions.get(name, {}))
        except sc.SketchError as error:
            found[name] = {"refused": str(error)}
    return found


def assert_no_nan(found):
    for name, answer in found.items():
        for field, value in answer.items():
            assert not (isinstance(value, float | np.ndarray) and np.any(value != value)), f"NaN in {name}: {field}"


def next_call(history, sketch, other):
    if history.chance(0.8):
        return history.update()
    return "merge", (history.one_of([other, other, None]),), {}


def apply(sketch, call):
    """A merge with `None` is one with itself. Gives whether the call was taken."""
    verb, arguments, options = call
    try:
        with arriving_at(PRESENT):
            getattr(sketch, verb)(*(sketch if value is None else value for value in arguments), **options)
    except sc.SketchError:
        return False
    return True


def live(history):
    """Two sketches take turns. Each call also goes to a twin that was made from the sketch just before."""
    sketch, other = history.new_sketch(), history.new_sketch()
    for step in range(STEPS):
        if history.chance(0.25):
            sketch, other = other, sketch
        before = sketch.to_bytes()
        twin = history.one_of([sc.from_bytes(before), pickle.loads(pickle.dumps(sketch)), sketch.copy()])
        call = next_call(history, sketch, other)
        is_taken = apply(sketch, call)
        after = sketch.to_bytes()
        assert is_taken or after == before, "a refused call changed the sketch"
        assert twin.to_bytes() == before, "the twin differs"
        assert apply(twin, call) == is_taken
        assert twin.to_bytes() == after, "the twin went on differently"
        loaded = sc.from_bytes(after)
        assert loaded.to_bytes() == after, "loading changed the sketch"
        if step == STEPS - 1 or history.chance(0.25):
            questions = history.questions(sketch)
            found = answers(sketch, questions)
            assert_no_nan(found)
            np.testing.assert_equal(answers(loaded, questions), found)
            assert sketch.to_bytes() == after, "a query changed the sketch"


def numbers_in(fields, path=""):
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from numbers_in(value, f"{path}{name}/")
        elif type(value) in (int, float):
            yield fields, name, path + name


def perturbed(history, data):
    """With a number, or a part or all of an array, changed as by a flipped bit or a wrong unit."""
    state = unpack(data)
    factor = history.one_of([0, -1, 0.5, 0.9, 1.1, 2, 16, 1e3, 1e6, 1e-6, 2.0**64, 2.0**-64, 2.0**512, 1e300, 1e-300])
    if history.chance(0.3):
        fields, name, place = history.one_of(list(numbers_in(state.fields["sketch"])))
        fields[name] = type(fields[name])(np.clip(float(fields[name] or 1) * factor, -1e308, 1e308))
    else:
        place = history.one_of([name for name, array in state.arrays.items() if array.size] or [None])
        if place is None:
            return data
        state.arrays[place] = array = state.arrays[place].copy()
        part = history.one_of([slice(None), slice(1), history.rng.integers(array.size, size=1)])
        with np.errstate(all="ignore"):
            array.flat[part] = (array.flat[part] * np.float64(factor)).astype(array.dtype)
    history.edit = f"{place} times {factor:g}"
    return pack(state)


def live_on_after_damage(history):
    sound = history.new_sketch()
    for _ in range(4):
        apply(sound, history.update())
    for _ in range(EDITS):
        try:
            sketch = sc.from_bytes(perturbed(history, sound.to_bytes()))
        except sc.SnapshotError:
            continue
        for _ in range(4):
            apply(sketch, next_call(history, sketch, sound))
            loaded = sc.from_bytes(sketch.to_bytes())
            sketch = history.one_of([sketch, loaded])
        receiver = sound.copy()
        apply(receiver, ("merge", (sketch,), {}))
        sc.from_bytes(receiver.to_bytes())


@every_life
def test_a_damaged_snapshot_is_refused_or_stays_loadable(kind, seed):
    live_on_after_damage(HISTORIES[kind](seed))


@every_life
def test_each_state_loads_and_answers_and_goes_on_the_same(kind, seed):
    live(HISTORIES[kind](seed))


@pytest.mark.parametrize("seed", range(LIVES) or [*range(6), 79])
def test_so_does_each_state_of_a_wide_sketch(monkeypatch, seed):
    monkeypatch.setattr("sketch_core.covariance.engines.methods.LEAST_WIDTH", 100)
    live(WideCovariance(seed))


@pytest.mark.parametrize("spec", sc.TransformedSketch.example_specs(2, 2), ids=lambda spec: spec.get("method", "auto"))
def test_merges_cannot_double_an_understated_sketch_out_of_range(spec):
    sketch = sc.create(spec)
    sketch.update([0], [1], [1e280])
    state = unpack(sketch.to_bytes())
    state.fields["sketch"]["volume"] = 1.0
    sketch = sc.from_bytes(pack(state))
    taken = [apply(sketch, ("merge", (None,), {})) for _ in range(120)]
    assert not taken[-1]
    sc.from_bytes(sketch.to_bytes())


def test_an_engine_that_disagrees_with_itself_is_rebuilt_with_a_true_bound():
    rows = np.random.default_rng(0).standard_normal((1200, 70)) * 0.8 ** np.arange(70) + 1
    sketch = sc.FrequentDirections(70, size=8)
    sketch.update(rows[:600])
    state = unpack(sketch.to_bytes())
    name = "sketch/timeline/0/engine/kept/rows"
    state.arrays[name] = state.arrays[name] * 3
    sketch = sc.from_bytes(pack(state))
    sketch.update(rows[600:])
    sketch = sc.from_bytes(sketch.to_bytes())
    held = sketch.sketch()
    assert np.linalg.norm(rows.T @ rows - held.T @ held, 2) <= sketch.error_bound()
    assert sketch.factors(1).singular_values[0] == pytest.approx(np.linalg.norm(rows, 2), rel=0.05)


@pytest.mark.parametrize("starts", [[0, -1, -2], [0, 5, 0]])
def test_sparse_rows_whose_starts_descend_are_refused(starts):
    sketch = sc.FrequentDirections(40, size=8)
    sketch.update(sp.eye_array(2, 40))
    state = unpack(sketch.to_bytes())
    state.arrays["sketch/pending/starts"] = np.array(starts, np.int64)
    with pytest.raises(sc.SnapshotError, match="not a sparse matrix"):
        sc.from_bytes(pack(state))
