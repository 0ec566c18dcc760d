"""Ids in every form, and the table that finds them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketch_core as sc
from sketch_core.naming.names import Names
from sketch_core.naming.texts import Texts

NAMES = ["ann", "zoë", "a\0b", "31", "ann", "007", "7"]
NUMBERS = [5, -3, 2**53 + 1, 5, 0]
EDGES = [0, 9, 10, -1, 10**18, 10**18 - 1, 2**63 - 1, -(2**63)]
LOOKALIKES = ["-0", "00", "-", "+1", "1 ", "1.0", str(2**63), str(-(2**63) - 1), str(2**64 + 9), "9" * 19, "a" * 8]
FORMS = {
    "tuple": tuple,
    "numpy": np.array,
    "objects": lambda ids: np.array(ids, object),
    "series": lambda ids: pd.Series(ids, index=range(len(ids), 0, -1)),
    "object series": lambda ids: pd.Series(ids, dtype=object),
    "nullable": lambda ids: pd.array(ids),
    "index": pd.Index,
    "categorical": lambda ids: pd.Series(ids, dtype="category"),
    "arrow": lambda ids: pa.array(ids[:1] + ids)[1:],
    "chunks": lambda ids: pa.chunked_array([ids[:2], ids[2:]]),
    "dictionary": lambda ids: pa.array(ids).dictionary_encode(),
}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from(EDGES) | st.integers(-(2**63), 2**63 - 1), max_size=70)
        | st.lists(st.sampled_from([*map(str, EDGES), *LOOKALIKES]) | st.text(max_size=20), max_size=70),
        max_size=6,
    )
)
def test_the_table_agrees_with_a_dict(batches):
    names, known, views = Names(), {}, []
    for batch in batches:
        ids = Texts.of(batch) if batch and isinstance(batch[0], str) else np.array(batch, np.int64)
        assert names.find(ids).tolist() == [known.get(str(name), -1) for name in batch]
        views.append((names.copy(), len(known)))
        indices, new = names.place(ids)
        names.extend(new)
        assert indices.tolist() == [known.setdefault(str(name), len(known)) for name in batch]
    assert list(names) == list(known) and Names(list(known)).numbers == names.numbers
    for view, count in views:
        assert view.find(names).tolist() == [*range(count), *[-1] * (len(known) - count)]
        view.extend(Texts.of(["a name of the copy's own alone"]))
    assert list(names) == list(known) and names.find(names).tolist() == list(known.values())


def test_many_names_in_one_batch():
    numbers = np.random.default_rng(0).integers(90_000, size=200_000)
    codes, distinct = pd.factorize(numbers)
    for ids in numbers, Texts.of([f"a long user name {number}" for number in numbers]):
        indices, new = Names().place(ids)
        assert np.array_equal(indices, codes) and new[-1].endswith(str(distinct[-1]))
        assert np.array_equal(Names(new).find(ids), codes)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ids", [NAMES, NUMBERS], ids=["names", "numbers"])
def test_every_form_gives_the_same_sketch(form, ids):
    plain, other = sc.TransformedSketch(), sc.TransformedSketch()
    plain.update(list(map(str, ids)), list(map(str, ids[::-1])), range(len(ids)))
    other.update(FORMS[form](ids), FORMS[form](ids[::-1]), range(len(ids)))
    assert other.labels.rows == tuple(dict.fromkeys(map(str, ids))) and other.to_bytes() == plain.to_bytes()


def test_integers_of_any_length_and_whole_floats():
    sketch = sc.TransformedSketch()
    sketch.update([10**30, "31", np.int8(31), 31.0, b"x"], np.array([2**64 - 1, 1, 1, 1, 1], np.uint64), [1] * 5)
    sketch.update("one", np.array([1.0]), 2)
    assert sketch.labels == sc.Labels((str(10**30), "31", "x", "one"), (str(2**64 - 1), "1"))


@pytest.mark.parametrize(
    ("ids", "words"),
    [
        (["a", None], r"i\[1\]: must be text or a whole number, not None"),
        (["a", float("nan")], r"i\[1\]: must be text or a whole number, not nan"),
        (["a", ""], r"i\[1\]: is empty"),
        ([1, ""], r"i\[1\]: is empty"),
        (["a", "\ud800"], r"i\[1\]: must be text that UTF-8"),
        (["a", True], r"i\[1\]: must be text or a whole number, not True"),
        (["a", ["b"]], r"i\[1\]: must be text"),
        ([1, 2.5], r"i\[1\]: must be text or a whole number, not 2.5"),
        (np.array([1, 2.0**53]), r"i\[1\]: is the float .* lost digits"),
        (np.array([1, 2**24], np.float32), r"i\[1\]: is the float"),
        (pd.Series(["a", None]), r"i\[1\]: is missing"),
        (pd.Series([1, None], dtype="Int64"), r"i\[1\]: is missing"),
        (np.ma.masked_equal([1, 2], 2), r"i\[1\]: is missing"),
        (np.array([True, False]), "not bool"),
        (np.ones((2, 1), int), "flat list"),
        (["a", "b", "c"], "equally long"),
        (None, "must be text"),
    ],
)
def test_a_bad_id_is_named_and_adds_no_name(ids, words):
    sketch = sc.TransformedSketch()
    with pytest.raises(sc.SketchError, match=words):
        sketch.update(ids, ["x", "y"], [1, 1])
    assert sketch.to_bytes() == sc.TransformedSketch().to_bytes()


@pytest.mark.parametrize(
    "make", [lambda: sc.TransformedSketch((3, 2), f="identity"), lambda: sc.LinearSketch((3, 2), 8)]
)
def test_with_a_shape_strings_are_names_and_numbers_are_indices(make):
    sketch = make()
    sketch.update(["ann", "bo", 0], [1, 1, 0], [1, 2, 4])
    found = sketch.factors(2, rows=["bo", 0, "2"])
    np.testing.assert_allclose(found.left * found.singular_values @ found.right, [[0, 2], [4, 1], [0, 0]], atol=1e-9)
    assert (found.row_names, found.row_indices, found.column_names) == (["bo", "ann", "2"], [1, 0, 2], None)
    before = sketch.to_bytes()
    for i, j, words in [
        (["cy", "di"], [0, 0], r"i\[1\]: 'di' is one id more"),
        (["cy"], ["tea"], "hold data by index"),
    ]:
        with pytest.raises(sc.SketchError, match=words):
            sketch.update(i, j, [1] * len(i))
    assert sketch.to_bytes() == before


def test_a_number_that_could_be_a_name_stays_an_index_with_a_warning(recwarn):
    sketch = sc.TransformedSketch((4, 9), f="identity")
    sketch.update(["2", "1"], ["tea", "cake"], [1, 1])
    sketch.update(["1"], ["5"], [1])
    sketch.update(["1"], [0], [1])
    assert not recwarn
    with pytest.warns(sc.SketchWarning, match='i: numbers were taken as indices.*"0"') as caught:
        sketch.update([0], ["tea"], [10])
    with pytest.warns(sc.SketchWarning, match="columns: numbers were taken") as more:
        assert sketch.product([1], columns=[5]).warning
    assert caught[0].filename == more[0].filename == __file__
    assert sketch.product([1], rows=["2"], columns=["tea"]).value.tolist() == [11]
    with pytest.raises(sc.SketchError, match="no row is named '3'"):
        sketch.recommend("3")
    with pytest.raises(sc.SketchError, match="not 70; a number is an index here"):
        sketch.update([70], ["tea"], [1])
