import pytest

from sketch_core import Labels, SketchError, SnapshotError
from sketch_core.snapshot import State, pack, unpack


def test_names_are_appended():
    assert Labels(("a",)).extended(["b"], ["x"]) == Labels(("a", "b"), ("x",))


def test_a_merge_keeps_the_longer_names_of_each_axis():
    assert Labels(("a", "b"), ("x",)).merged(Labels(("a",), ("x", "y"))) == Labels(("a", "b"), ("x", "y"))


def test_a_merge_names_the_index_in_dispute():
    with pytest.raises(SketchError, match="column 1 differently: 'y' and 'z'"):
        Labels(columns=("x", "y")).merged(Labels(columns=("x", "z")))


def test_any_text_survives_a_snapshot():
    labels = Labels(("größe", "\x00\n"), ("<script>", "🙂"))
    assert Labels.restore(unpack(pack(labels.state())), (2, 2)) == labels


@pytest.mark.parametrize("columns", [None, "ab", [1], ["a", "b", "c"], ["\ud800"]])
def test_bad_stored_names_are_refused(columns):
    with pytest.raises(SnapshotError, match="columns"):
        Labels.restore(State({"rows": [], "columns": columns}), (None, 2))


def test_endless_rows_have_no_names():
    with pytest.raises(SnapshotError, match="rows"):
        Labels.restore(State({"rows": ["a"], "columns": []}), (None, 2))
