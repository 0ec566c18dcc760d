"""`push` of files that have been edited, and of folders whose later files could stop it halfway."""

from pathlib import Path

import numpy as np
import pytest

ROWS = [f"{n},{n * n % 1009 / 7!r}" for n in range(1000)]
EVENTS = [f"user {n % 97},item {n % 89},{n % 5 + 1}" for n in range(1000)]
EDITS = {
    "first changed": lambda rows: [rows[0] + "1", *rows[1:]],
    "middle changed": lambda rows: [*rows[:500], rows[500] + "1", *rows[501:]],
    "last changed": lambda rows: [*rows[:-1], "1" + rows[-1]],
    "first removed": lambda rows: rows[1:],
    "last removed": lambda rows: rows[:-1],
    "inserted": lambda rows: [rows[7] + "1", *rows],
}

pytestmark = pytest.mark.usefixtures("own_tenant")


def push(run, rows, *options, name="log.csv", header="a,b"):
    Path(name).write_text("\n".join([header, *rows, ""]))
    return run("push", "s", name, "--json", *options)


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(("rows", "header"), [(ROWS, "a,b"), (EVENTS, "i,j,delta")], ids=["rows", "events"])
def test_an_edited_copy_is_refused_under_any_name(run, client, rows, header, edit):
    push(run, rows, header=header)
    before = client.sketch("s").info()
    refused = push(run, EDITS[edit](rows), name="mended.csv", header=header)
    assert refused.code == 5 and "edited copy" in refused.err and "--again" in refused.err
    assert client.sketch("s").info() == before


def test_an_edited_file_that_was_added_again_is_known_when_it_grows(run):
    push(run, ROWS)
    assert push(run, ROWS[1:], "--again").json()["accepted"] == 999
    assert push(run, [*ROWS[1:], "5,5"]).json()["accepted"] == 1


@pytest.mark.parametrize(
    ("rows", "name", "sign"),
    [
        (ROWS[:100], "other.csv", "earlier file"),
        (ROWS[::-1], "other.csv", "100% of the rows"),
        ([ROWS[0], "5,5"], "other.csv", "starts like"),
        (["1,1", "2,2"], "log.csv", "pushed before with other content"),
    ],
    ids=["shrunk", "sorted", "same first row", "same name"],
)
def test_a_file_that_may_be_new_is_taken_with_a_note(run, rows, name, sign):
    push(run, ROWS)
    pushed = push(run, rows, name=name)
    assert pushed.json()["accepted"] == len(rows) and sign in pushed.err


def test_a_spreadsheets_rounding_does_not_hide_a_copy(run):
    push(run, ROWS)
    assert push(run, [f"{n},{n * n % 1009 / 7:.15g}" for n in range(1000)], name="saved.csv").code == 5


def test_an_edit_in_what_a_file_has_gained(run):
    push(run, ROWS[:990])
    assert push(run, ROWS).err == ""
    assert "after row 990" in push(run, [*ROWS[:995], "5,5", *ROWS[996:]]).err


def test_days_of_few_distinct_rows_are_not_taken_for_edits(run):
    for day in range(3):
        rows = [f"{day + 9},0", *(f"{a},{b}" for a, b in np.random.default_rng(day).integers(7, size=(2000, 2)))]
        pushed = push(run, rows, name=f"{day}.csv")
        assert pushed.json()["accepted"] == 2001 and pushed.err == ""


@pytest.mark.parametrize("setting", ["window=1h", "half_life=1h", "window=100", "monitor=true", "shards=2"])
def test_the_record_of_a_file_adds_nothing_to_any_sketch(run, client, setting):
    rows = [f"{n},{1.7e9 + n}" for n in range(50)]
    options = "--time", "b", "--set", setting
    assert push(run, rows, *options).json()["accepted"] == client.sketch("s").info()["rows"] == 50
    assert client.sketch("s").covariance()[0, 0] > 0.9 * sum(n * n for n in range(50))
    assert push(run, rows[1:], *options).code == 5


def folder(*texts):
    Path("days").mkdir(exist_ok=True)
    for number, text in enumerate(texts):
        Path("days", f"{number}.csv").write_text(text)
    return "push", "s", "days", "--json"


def test_the_first_file_settles_dates_for_all(run):
    command = folder("time,a\n28/02/2026 10:00,1\n", "time,a\n01/03/2026 10:00,2\n")
    assert run(*command, "--time", "time").json()["accepted"] == 2
    Path("iso.csv").write_text("time,a\n2026-03-01 10:00,2\n")
    assert run("push", "s", "iso.csv", "--time", "time", "--json").json()["skipped"] == 1


def test_the_first_file_settles_that_ids_are_names(run, client):
    command = folder("u,v\nann,x\n", "u,v\n7,x\nann,8\n")
    assert run(*command, "--triples", "u,v", "--shape", "2x2", "--f", "identity").json()["accepted"] == 3
    assert client.sketch("s").product(np.eye(2)).value.tolist() == [[1, 1], [1, 0]]


def test_files_of_one_folder_that_start_alike(run, client):
    command = folder("a\n1\n2\n", "a\n1\n3\n", "a\n1\n2\n", "a\n1\n2\n4\n")
    assert [run(*command).json()["accepted"] for _ in "ab"] == [5, 0]
    assert client.sketch("s").covariance()[0, 0] == pytest.approx(31)


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        (("a,b\n1,2\n", "a,b\n1e200,2\n"), ()),
        (("a,b\n3e153,2\n", "a,b\n3e153,3\n"), ()),
        (("a,w\n1,2\n", "a,w\n2,1e200\n"), ("--weights", "w")),
        (("i,j,delta\n0,0,1\n", "i,j,delta\n0,1,1e307\n"), ("--shape", "9x9")),
        (("i,j,delta\n0,0,1\n", "i,j,delta\n0,1,1e260\n"), ("--kind", "linear", "--shape", "9x9")),
    ],
)
def test_a_later_file_past_a_limit_stops_the_check(run, client, texts, options):
    refused = run(*folder(*texts), *options)
    assert refused.code == 3 and "1.csv" in refused.err and client.list() == []
