"""What the readers leave out or reinterpret is said, and an option overrides it."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from sketch_core import Labels
from sketchd.errors import InvalidInput
from sketchd.formats.files import joined, open_content
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.unpacking.content import Content
from sketchd.formats.uploads import as_parameters
from tests.formats.test_files import read, saved, zipped


def read_aloud(content, name="a.txt", target=None, **options):
    held = Content.of_bytes(name, content.encode() if isinstance(content, str) else content, None)
    batch = joined(list(open_content(held, ReadOptions(**options), target).batches()), 0)
    return batch, "\n".join(held.notes)


def triples(batch):
    return list(zip(batch.i, batch.j, batch.delta, strict=True))


@pytest.mark.parametrize(
    ("content", "options", "rows", "note"),
    [
        ("a,b\n1,2\n", {}, [[1, 2]], None),
        ("Calibration data\n0.1 2 5\n0.2 3 6\n", {}, [[0.1, 2, 5], [0.2, 3, 6]], "1 line is left out as a title"),
        ("x y\n1 2 5\n2 3 6\n", {}, [[2, 5], [3, 6]], "row labels, and not for data; --columns 1-"),
        ("x y\n1 2 5\n2 3 6\n", {"columns": "1-"}, [[1, 2, 5], [2, 3, 6]], None),
        ("heat\n1,5\n3,25\n", {}, [[1, 5], [3, 25]], "--decimal"),
        ("heat\n1,5\n3,05\n", {}, [[1.5], [3.05]], "--decimal ."),
        ("heat\n1,5\n3,25\n", {"header": True}, [[1.5], [3.25]], "decimal mark"),
        ("a;b\n1,5;2\n", {}, [[1.5, 2]], "a comma is taken for the decimal mark"),
        ("land,2019,2020\nA,1.5,2\n", {"columns": "2-"}, [[1.5, 2]], "--no-header"),
        ("2019,2020\n1.5,2\n3,4\n", {"columns": "2020"}, [[2], [4]], None),
        ("id,400,402,404\n7,1,2,3\n", {"columns": "402-404"}, [[2, 3]], "columns' names"),
        ("400,402,404\n" + "1,2,4\n" * 3, {}, [[400, 402, 404]] + [[1, 2, 4]] * 3, "give --header"),
        ("1,2,3\n4,5,6\n7,8,8\n", {}, [[1, 2, 3], [4, 5, 6], [7, 8, 8]], None),
        ("1.5 12:30\n2.5 12:31\n", {"exclude": "2"}, [[1.5], [2.5]], None),
        ("1,2\n# 3,4\n5,6\n", {}, [[1, 2], [5, 6]], "line 2: 1 line is left out as a comment"),
        ("% sym\n% 2 2\n1 2\n", {}, [[1, 2]], "2 lines are left out as a comment"),
        ("#a 1\n#b 2\n", {"comment": "none", "exclude": "1"}, [[1], [2]], None),
        (
            "a,b\n1,\n2,3\n,4\n",
            {"missing": "skip"},
            [[2, 3]],
            "2 rows are skipped for missing cells, from a.txt, line 2",
        ),
        ("t,A,b c\nx,1,2\n", {"columns": "bc,a"}, [[2, 1]], None),
        (f't,a\n"{"word, " * 30_000}\nmore",1\n"x",2\n', {"exclude": "t"}, [[1], [2]], None),
        ('{"a":1,"b":NaN}\n{"a":2,"b":3}\n', {"missing": 0}, [[1, 0], [2, 3]], None),
        ('{"x":{"a":1,"b":2},"y":{"a":3,"b":4}}', {}, [[1, 3], [2, 4]], "--orient index"),
        ('{"x":{"a":1,"b":2},"y":{"a":3,"b":4}}', {"orient": "index"}, [[1, 2], [3, 4]], "row labels"),
        (pd.DataFrame({"a": [1], "k": [5]}).set_index("k").to_parquet(), {}, [[1]], "('k') is taken for row labels"),
        (zipped({"p10.csv": "b,a\n6,5\n", "p2.csv": "a,b\n3,4\n", "README": "x"}), {}, [[3, 4], [5, 6]], "README"),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.parametrize("batch_bytes", [1, 2**20])
def test_each_guess_is_said(content, options, rows, note, batch_bytes):
    batch, said = read_aloud(content, target=Target(batch_bytes=batch_bytes), **options)
    assert batch.rows.tolist() == rows
    assert note in said if note else not said


def test_docword_and_svmlight_say_what_they_were_taken_for():
    for content, word in [("2\n3\n2\n1 3 4\n2 1 1\n", "docword"), ("7 3:4\n8 1:1\n", "svmlight")]:
        batch, said = read_aloud(content)
        assert batch.rows.toarray().tolist() == [[0, 0, 4], [1, 0, 0]] and word in said and "--format csv" in said


@pytest.mark.parametrize("batch_bytes", [1, 40, 2**20])
@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ('w\tc\tn\n"\ta\t2\nof\ta\t3\n"\tof\t4\n', "w,c,n", [('"', "a", 2), ("of", "a", 3), ('"', "of", 4)]),
        ('u,i\n"Al" Y,5" disk\n"a,b","c\nd"\n', "u,i", [('"Al" Y', '5" disk', 1), ("a,b", "c\nd", 1)]),
        ("ann,tea,2024-01-01\nbo,cake,2024-01-02\n", "1,2", [("ann", "tea", 1), ("bo", "cake", 1)]),
        ("ann,tea,buy\nbo,cake,buy\n", "1,2", [("ann", "tea", 1), ("bo", "cake", 1)]),
        ("who,what\nann,tea\n", "Who,What", [("ann", "tea", 1)]),
        ("# Nodes: 3\n0\t1\n1\t2\n", "1,2", [("0", "1", 1), ("1", "2", 1)]),
        ("1::2::5::900\n007::1e3::3::901\n", "-3", [("1", "2", 5), ("007", "1e3", 3)]),
        ("u,i\nzoe\u0301,a\n", "u,i", [("zo\u00e9", "a", 1)]),
        ('{"u":9007199254740993,"i":1}\n{"u":1.5,"i":2.0}\n', "u,i", [("9007199254740993", "1", 1), ("1.5", "2", 1)]),
    ],
)
def test_events_keep_their_ids(content, columns, expected, batch_bytes):
    target = Target("updates", is_open=True, batch_bytes=batch_bytes)
    assert triples(read_aloud(content, target=target, triples=columns)[0]) == expected


def test_padded_numbers_are_never_indices_in_silence():
    content = "u,i\n007,1\n7,1\n"
    with pytest.raises(InvalidInput, match="'007' may be a name"):
        read(content, triples="u,i")
    assert "'007' is taken for the index 7" in read_aloud(content, target=Target(shape=(9, 9)), triples="u,i")[1]
    assert read(saved(np.savetxt, [[7, 1, 2]]), triples="1-3").i.tolist() == [7]


def test_a_quote_that_is_never_closed_is_named():
    with pytest.raises(InvalidInput, match="line 303: has a quote that is never closed"):
        read("a,b\n" + "1,x\n" * 301 + '2,"y\nz\n3,x\n', exclude="b")


def test_one_message_names_all_columns_of_times_and_text():
    with pytest.raises(InvalidInput) as raised:
        read("when,a,host name,b\n2024-01-02 10:00,1,x,2\n")
    assert "('when') holds times" in str(raised.value) and "('host name') holds text" in str(raised.value)
    assert str(raised.value).endswith("--exclude 'when,host name'")
    assert as_parameters(str(raised.value)).endswith("?exclude=when,host name")
    assert (
        as_parameters("'--header': give --no-header or --skip-lines 2")
        == "'--header': give ?header=false or ?skip_lines=2"
    )


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_a_list_is_chosen_by_name_and_may_be_null(name):
    def content(vectors):
        table = pa.table({"id": ["x"] * len(vectors), "tags": [["t"] * n for n in range(len(vectors))], "v": vectors})
        lines = "\n".join(map(json.dumps, table.to_pylist()))
        return lines if name == "a.jsonl" else saved(lambda file: pa.parquet.write_table(table, file))

    for options in ({"columns": "v"}, {"exclude": "id,tags"}):
        assert read(content([None, [1, 2], [], [3, 4]]), name, missing="skip", **options).rows.tolist() == [
            [1, 2],
            [3, 4],
        ]
    with pytest.raises(InvalidInput, match=r"(row|line) 2: its"):
        read(content([[1, 2], [1, 2, 3]]), name, columns="v")


@pytest.mark.parametrize(
    "content", ["Flow , HEAT\n2,1\n", "# flow,heat\n2,1\n", "#flow heat\n2 1\n", "# by hand\n1 2\n"]
)
def test_later_files_are_matched_in_any_spelling(content):
    target = Target("rows", (None, 2), Labels(columns=("heat", "flow")), True)
    assert read(content, "a.txt", target).rows.tolist() == [[1, 2]]


def test_a_first_line_equal_to_the_stored_names_is_a_header():
    assert read("7,5\n2,1\n", target=Target("rows", (None, 2), Labels(columns=("5", "7")), True)).rows.tolist() == [
        [1, 2]
    ]


def test_later_triples_are_matched_by_their_roles():
    target = Target("updates", is_open=True, roles=("user", "item", "stars"))
    for content in ("Item,User,stars\ntea,cy,3\n", "ts,n,item,user,stars\n9,9,tea,cy,3\n", "item,n,user\ntea,3,cy\n"):
        assert triples(read(content, target=target)) == [("cy", "tea", 3)]
    assert "the order given" in read_aloud("a,b,c\ncy,tea,3\n", target=target)[1]
    with pytest.raises(InvalidInput, match=r"'user'.*'customer'"):
        read("item,customer,stars\ntea,cy,3\n", target=target)
    clicks = Target("updates", is_open=True, roles=("user", "item"))
    assert triples(read("item,user,timestamp\ntea,cy,900\n", target=clicks)) == [("cy", "tea", 1)]


def test_a_table_added_cell_by_cell_is_matched_on_both_axes_and_keeps_its_places():
    first = read(",a,b\nx,1,0\ny,0,2\n", target=Target("updates"))
    assert first.new_labels == Labels(("x", "y"), ("a", "b"))
    named = Target("updates", (2, 2), first.new_labels, True)
    assert triples(read(",b,a\ny,2,0\nx,0,1\n", target=named)) == [(1, 1, 2), (0, 0, 1)]
    assert triples(read("i,j,delta\n1,0,5\n", target=named)) == [(1, 0, 5)]
    assert triples(read("a,b\n1,NA\n0,2\n", target=Target("updates"), missing="skip")) == [(1, 1, 2)]
