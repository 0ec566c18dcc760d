"""A forgotten id leaves no trace, and all else stays."""

import pytest

import sketch_core as sc
from tests.core.transformed.ranking.test_recommend import events

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")


def cells_of(sketch):
    sample, names = sketch.cells().sample, sketch.labels
    cells = zip(sample.i, sample.j, sample.values, sample.weights(sample.whole), strict=True)
    return {(names.rows[i], names.columns[j]): (value, weight) for i, j, value, weight in cells}


@pytest.mark.parametrize("shape", [None, (600, 300)])
@pytest.mark.parametrize("memory", ["1MiB", 12_000])
def test_the_cells_and_the_names_are_gone(shape, memory):
    i, j, delta = events(20_000, 520, 260)
    sketch = sc.TransformedSketch(shape, memory)
    for part in slice(-20), slice(-20, None):
        sketch.update([f"user {n:03}" for n in i[part]], [f"item {n:03}" for n in j[part]], delta[part])
    sketch.recommend("user 001")
    frozen, before = sketch.copy(), cells_of(sketch)
    rows, columns = [f"user {n:03}" for n in {*range(0, 520, 9), i[-1]}], [f"item {n:03}" for n in range(1, 9)]
    assert sketch.forget(rows, columns) == len(rows) + len(columns)
    assert not any(name.encode() in sketch.to_bytes() for name in rows + columns)
    kept = {cell: value for cell, value in before.items() if cell[0] not in rows and cell[1] not in columns}
    loaded = sc.from_bytes(sketch.to_bytes())
    assert cells_of(loaded) == kept and cells_of(frozen) == before and sketch.nbytes <= sketch.spec.memory
    assert sketch.summary()["exact"] == (memory == "1MiB") and sketch.shape == (shape or (520 - len(rows), 252))
    served = sketch.recommend_many(n=300)
    assert len(served.rows) == 520 - len(rows) and not set(columns) & {name for ids in served.ids for name in ids}
    assert all(name.startswith("item") for name in sketch.similar("item 011", 300).ids)
    with pytest.raises(sc.SketchError, match="no row is named"):
        sketch.recommend(rows[0])
    loaded.merge(sketch)
    loaded.update(rows[:1], columns[:1], 4)
    assert cells_of(sc.from_bytes(loaded.to_bytes()))[rows[0], columns[0]] == (4, 1)


def test_an_unknown_id_is_told_and_changes_nothing():
    sketch = sc.TransformedSketch()
    sketch.update(["ann"], ["tea"], 1)
    before = sketch.to_bytes()
    with pytest.warns(sc.SketchWarning, match="columns: some ids"):
        assert sketch.forget(columns="ann") == 0
    assert sketch.to_bytes() == before
    assert sketch.forget("ann", "tea") == 2 and sc.from_bytes(sketch.to_bytes()).shape == (0, 0)
    with pytest.raises(sc.SketchError, match="logsum cannot forget"):
        sc.TransformedSketch((3, 3), method="logsum").forget([0])


def test_forgetting_a_number_as_a_name_twice_spares_the_row_with_that_index():
    sketch = sc.TransformedSketch((10, 10))
    sketch.update(["ann", "bo", "1"], ["x", "y", "z"], [1, 2, 3])
    assert sketch.forget(rows=["1"]) == 1
    before = sketch.to_bytes()
    with pytest.warns(sc.SketchWarning, match="passed over"):
        assert sketch.forget(rows=["1"]) == 0
    assert sketch.to_bytes() == before and sketch.labels.rows[1] == "bo"
