"""Several files as one matrix, JSON's layouts, and a matrix that is matched with a sketch's rows by name."""

import gzip
import io
import json

import numpy as np
import pytest

from sketch_core import Labels
from sketchd.errors import InvalidInput
from sketchd.formats.sources import Target
from tests.formats.test_files import zipped
from tests.formats.test_guesses import read_aloud, triples


def packed_npy(rows):
    np.save(file := io.BytesIO(), rows)
    return gzip.compress(file.getvalue())


def test_arrays_are_stacked_in_the_order_of_their_names():
    batch, _ = read_aloud(zipped({"10.npy.gz": (packed_npy([[3, 4]])), "2.npy.gz": (packed_npy([[1, 2]]))}))
    assert batch.rows.tolist() == [[1, 2], [3, 4]]


def test_svmlight_files_are_as_wide_as_the_widest():
    batch, _ = read_aloud(zipped({"a.svm": "1 1:5\n", "b.svm": "0 3:7\n"}), base=1)
    assert batch.rows.toarray().tolist() == [[5, 0, 0], [0, 0, 7]]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.npy.gz": (packed_npy([[1, 2]])), "b.npy.gz": (packed_npy([[1]]))}, "as wide as those of"),
        ({"a.csv": "1,2\n", "b.svm": "1 1:5\n"}, "only some are tables"),
        ({"a.svm": "1 1:5\n", "b.svm": "0 3:7\n"}, "--base 0 or --base 1"),
        ({"a.csv": "1,2\n", "b.csv": "1,2,3\n"}, "has 3 columns"),
        ({"a.csv": "x;y\n1,5;2\n", "b.csv": "x;y\n1.25;2\n"}, "another decimal mark"),
    ],
)
def test_parts_that_do_not_fit_are_refused(members, message):
    with pytest.raises(InvalidInput, match=message):
        read_aloud(zipped(members))


@pytest.mark.parametrize(
    ("document", "rows"),
    [
        ({"a": 1, "b": 2}, [[1, 2]]),
        ({"a": [1, 3], "b": [2, 4]}, [[1, 2], [3, 4]]),
        ({"rows": [{"a": 1, "b": 2}]}, [[1, 2]]),
        ({"a": [1, 3], "b": [2]}, "equally long"),
        ({"rows": [{"a": 1}], "weights": [2]}, "no other key"),
        ({"columns": ["a", "a"], "data": [[1, 2]]}, "the same name"),
        ({"columns": ["a", "b"], "data": [[1, 2], [3]]}, "row 2"),
        ({}, "must be a list of rows"),
    ],
)
def test_json_layouts(document, rows):
    if isinstance(rows, str):
        with pytest.raises(InvalidInput, match=rows):
            read_aloud(json.dumps(document), format="json")
    else:
        assert read_aloud(json.dumps(document), format="json")[0].rows.tolist() == rows


def test_the_line_of_a_bad_byte_is_named():
    with pytest.raises(InvalidInput, match=r"line 3: is not utf-8"):
        read_aloud(b"a\n1\n\xff\n", encoding="utf-8")


@pytest.mark.parametrize("delimiter", ["a", '"', "é", "\n", ";;"])
def test_a_delimiter_that_cannot_part_cells_is_refused(delimiter):
    with pytest.raises(ValueError, match="one ASCII character"):
        read_aloud("1,2\n", delimiter=delimiter)


def test_a_matrix_whose_rows_have_other_names():
    full = Target("updates", (2, 4), Labels(("ann", "bo"), tuple("wxyz")), has_data=True)
    batch, said = read_aloud(",w,x,y,z\ncy,1,0,0,0\ndi,0,2,0,0\n", target=full)
    assert triples(batch) == [(0, 0, 1), (1, 1, 2)] and "taken in the order given" in said
    with pytest.raises(InvalidInput, match=r"row 'cy'.*no room for more"):
        read_aloud(",w,x,y,z\nbo,1,0,0,0\ncy,0,2,0,0\n", target=full)
