from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from sketch_core import SketchError
from sketch_core.validation import as_count, as_indices, as_rows, as_updates


def refusal(call, *arguments):
    with pytest.raises(SketchError) as raised:
        call(*arguments)
    return str(raised.value)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 2], [3, np.nan]], "rows[1][1]: must be finite"),
        ([[1, 2], [3]], "rows[1]: has 1 values"),
        ([[1, 2], 3], "rows[1]: must be a row"),
        ([[1, 2], [3, "4"]], "rows[1][1]: must be a number"),
        ([[1, None]], "rows[0][1]: must be a number"),
        ([np.array(1.0), [1, 2]], "rows[1]: must be a number"),
        ([[1, 2, 3]], "rows: each row must have 2 values, not 3"),
        ([[1, 10**400]], "rows: holds an integer too large"),
        (np.ones((1, 1, 2)), "rows: must be one row or a table"),
        (np.ones((1, 2), complex), "rows: complex"),
        (np.ones((1, 2), "datetime64[ns]"), "rows: must be an array of numbers"),
        (np.ma.array([[1, 2]], mask=[[0, 1]]), "rows[0][1]: is masked"),
        ({"a": 1}, "rows: must be an array of numbers"),
        (sp.csr_array([[0, 0], [0, np.inf]]), "rows[1][1]: must be finite"),
        (sp.csr_array([[1j, 0]]), "rows: complex"),
        (sp.csr_array(([1.0], [5], [0, 1]), shape=(1, 2)), "rows: is not a valid sparse matrix"),
        (sp.coo_array(([1e308, 1e308], ([0, 0], [1, 1])), shape=(1, 2)), "rows[0][1]: must be finite"),
    ],
)
def test_bad_rows_are_named(rows, message):
    assert refusal(as_rows, rows, 2).startswith(message)


@pytest.mark.parametrize(
    "rows",
    [[1, 2], [[Fraction(1), 2]], np.array([[1, 2]], ">i2"), np.ma.array([[1, 2]]), sp.coo_array(np.array([1, 2]))],
)
def test_a_row_in_any_form(rows):
    checked = as_rows(rows, 2)
    assert checked.dtype == np.float64
    assert (checked.toarray() if sp.issparse(checked) else checked).tolist() == [[1, 2]]


def test_clean_rows_are_not_copied():
    rows = np.ones((3, 2))
    assert np.shares_memory(as_rows(rows, 2), rows)


def test_sparse_duplicates_are_summed_without_wrapping_or_touching_the_input():
    data = np.array([100, 100, 1], np.int8)
    for rows in (sp.csr_array((data, [1, 1, 0], [0, 3])), sp.coo_array((data, ([0, 0, 0], [1, 1, 0])))):
        assert as_rows(rows, 2).toarray().tolist() == [[1, 200]]
        assert rows.data.tolist() == [100, 100, 1]


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([0, -1], "i[1]: must be from 0 to 299"),
        ([300], "i[0]: must be from 0 to 299"),
        (np.array([1, 2**64 - 1], np.uint64), "i[1]: must be from 0 to 299"),
        ([0, 10**30], "i[1]: must be from 0 to 299"),
        ([0, 1.5], "i[1]: must be a whole number"),
        ([np.nan], "i[0]: must be finite"),
        ([True], "i: must hold whole numbers"),
        ([[0]], "i: must be a flat list"),
    ],
)
def test_bad_indices_are_named(indices, message):
    assert refusal(as_indices, indices, 300, "i").startswith(message)


def test_updates_are_widened():
    i, j, delta = as_updates(np.array([255], np.uint8), 2.0, [True], (300, 3))
    assert (i.dtype, j.dtype, delta.dtype) == (np.int64, np.int64, np.float64)
    assert (i.tolist(), j.tolist(), delta.tolist()) == ([255], [2], [1.0])
    assert "equally long" in refusal(as_updates, [0, 1], [0], [1], (2, 2))


@pytest.mark.parametrize("value", [0, 6, True, 1.5, "2", None, 10**5000], ids=lambda value: type(value).__name__)
def test_a_bad_count_is_named(value):
    assert refusal(as_count, value, "k", 1, 5).startswith("k: must be")
