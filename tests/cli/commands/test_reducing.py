"""From a file of rows to a file of their coordinates."""

import dataclasses
import datetime
import decimal
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp

import sketch_core as sc
from sketchd.cli.commands import reducing
from sketchd.cli.results import output

ROWS = np.random.default_rng(0).normal(size=(40, 4)) * [1, 20, 3, 0.5] + 5
IDS = [f"{n:03}" for n in range(40)]
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that each file is many batches, and each Parquet file that is written many row groups."""
    keeping = reducing.keeping
    monkeypatch.setattr(reducing, "keeping", lambda *given: dataclasses.replace(keeping(*given), batch_bytes=400))
    monkeypatch.setattr("sketchd.cli.results.writers._ROW_GROUP_BYTES", 200)


def exact(rows, k=2, *, standardize=False, whiten=False):
    """Up to each factor's sign."""
    rows = rows - rows.mean(0)
    left, values, _ = np.linalg.svd(rows / rows.std(0, ddof=1) if standardize else rows, full_matrices=False)
    return np.abs(left[:, :k] * ((len(rows) - 1) ** 0.5 if whiten else values[:k]))


def fit(run, *arguments, to="out.parquet"):
    outcome = run("fit", *arguments, "--center", "-k", 2, "--project", to)
    assert outcome.code == 0, outcome.err
    return np.load(to) if to.endswith("npy") else pq.read_table(to)


def coordinates(table):
    return np.abs(np.c_[table["value_0"], table["value_1"]])


def test_kept_columns_of_parquet_stay_as_they_were(run):
    count = len(ROWS)
    kept = {
        "id": IDS,
        "big": pa.array([None if n % 3 else 2**63 + n for n in range(count)], pa.uint64()),
        "when": pa.array(range(count), pa.timestamp("ns", "Europe/Paris")),
        "day": [datetime.date(2026, 3, 1)] * count,
        "price": [decimal.Decimal("-1.50")] * count,
        "kind": pa.array(["x", None] * (count // 2)).dictionary_encode(),
        "tags": [["t"] * (n % 4) if n % 5 else None for n in range(count)],
        "about": [{"n": n} for n in range(count)],
        "raw": [bytes([200, n]) for n in range(count)],
    }
    vectors = [None if n in (0, 17) else row for n, row in enumerate(ROWS.astype(np.float32))]
    pq.write_table(pa.table(kept | {"embedding": vectors}), "in.parquet")
    whole = np.delete(np.arange(count), [0, 17])
    options = "in.parquet", "--keep", ",".join(kept), "--missing", "skip"
    table = fit(run, *options, "--standardize", "--whiten")
    given = pq.read_table("in.parquet").drop_columns("embedding").take(whole)
    assert table.column_names == [*kept, "embedding"] and table.schema.types[:-1] == given.schema.types
    assert table.drop_columns(["embedding", "when"]).to_pylist() == given.drop_columns("when").to_pylist()
    assert table["when"].equals(given["when"]) and table["embedding"].type.value_type == pa.float32()
    wanted = exact(ROWS[whole], standardize=True, whiten=True)
    np.testing.assert_allclose(np.abs(table["embedding"].to_pylist()), wanted, atol=1e-4)

    assert run("fit", *options, "-k", 2, "--project", "out.csv").code == 0
    first = pd.read_csv("out.csv", dtype=str, keep_default_na=False).iloc[0, :-2].tolist()
    when = "1970-01-01 01:00:00.000000001+0100"
    assert first == ["001", "", when, "2026-03-01", "-1.50", "", '["t"]', '{"n": 1}', "c801"]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv.gz", "a.xlsx", "a.ndjson", "a.json", "a.arrow"])
def test_ids_come_through_every_kind_of_table(run, name):
    ids = ["007", None, "NA", 'a, "b"', " x ", "1e3", "é", *IDS[7:]]
    frame = FRAME.assign(id=ids)
    {
        "a.csv": lambda: frame.to_csv(name, index=False, sep=";", decimal=","),
        "a.tsv.gz": lambda: frame.to_csv(name, index=False, sep="\t"),
        "a.xlsx": lambda: frame.to_excel(name, index=False),
        "a.ndjson": lambda: frame.to_json(name, orient="records", lines=True),
        "a.json": lambda: frame.to_json(name),
        "a.arrow": lambda: frame.to_feather(name),
    }[name]()
    table = fit(run, name, "--keep", "id")
    assert table.column_names == ["id", "value_0", "value_1"] and table["id"].to_pylist() == ids
    np.testing.assert_allclose(coordinates(table), exact(ROWS), atol=1e-7)


def test_text_views_of_arrow_files_can_lose_rows(run):
    import polars as pl

    pl.DataFrame({"id": IDS, "a": [None, *ROWS[1:, 0]], "b": ROWS[:, 1]}).write_ipc("a.arrow")
    assert fit(run, "a.arrow", "--keep", "id", "--missing", "skip")["id"].to_pylist() == IDS[1:]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mtx", "a.svm"])
def test_arrays_and_sparse_rows_keep_their_places(run, name):
    rows = ROWS * (np.arange(40) % 13 > 0)[:, None]  # the first and the last are empty
    np.save("a.npy", rows), sp.save_npz("a.npz", sp.csc_array(rows)), scipy.io.mmwrite("a.mtx", sp.coo_array(rows))
    lines = (" ".join(f"{j}:{value}" for j, value in enumerate(row) if value) for row in rows)
    Path("a.svm").write_text("".join(f"1 {line}\n" for line in lines))
    np.testing.assert_allclose(np.abs(fit(run, name, to="out.npy")), exact(rows), atol=1e-8)
    assert "--keep is for tables" in run("fit", name, "--keep", 1, "--project", "out.csv").err


def test_a_column_whose_type_shows_late(run):
    late = [None] * 20 + [2**60 + 1] * 20
    mixed = [*range(30), "x", *[[1]] * 9]
    records = [{"late": a, "mixed": b, "v": row} for a, b, row in zip(late, mixed, ROWS.tolist(), strict=True)]
    Path("a.ndjson").write_text("\n".join(map(json.dumps, records)))
    table = fit(run, "a.ndjson", "--keep", "late,mixed")
    assert table["late"].to_pylist() == late
    assert table["mixed"].to_pylist() == [*map(str, range(30)), "x", *["[1]"] * 9]
    np.testing.assert_allclose(np.abs(table["v"].to_pylist()), exact(ROWS), atol=1e-8)


def test_a_folder_whose_files_differ(run):
    Path("in").mkdir()
    FRAME[:25].assign(id=np.arange(25, dtype=np.int8)).to_parquet("in/1.parquet")
    FRAME[25:].assign(id=np.arange(15) + 2**40).iloc[:, ::-1].to_parquet("in/2.parquet", index=False)
    table = fit(run, "in", "--keep", "id")
    assert table["id"].to_pylist() == [*range(25), *range(2**40, 2**40 + 15)]
    np.testing.assert_allclose(coordinates(table), exact(ROWS), atol=1e-8)
    assert run("fit", "in", "--project", "in/1.parquet").code == 2


def test_labels_times_and_lines_are_kept_unless_others_are_chosen(run):
    frame = FRAME.set_axis([f"doc-{id}" for id in IDS]).assign(when="2026-03-01 10:00")
    frame.loc["doc-001", "b"] = np.nan
    frame.to_csv("a.csv")
    options = "a.csv", "--time", "when", "--missing", "skip"
    found = fit(run, *options).slice(1, 1).to_pylist()[0]
    assert list(found.items())[:-2] == [("line", 4), ("id", "doc-002"), ("when", "2026-03-01 10:00")]
    table = fit(run, *options, "--columns", "a-d", "--keep", "when,a")
    assert table.column_names[:-2] == ["when", "a"] and table["a"][0].as_py() == str(ROWS[0, 0])
    np.testing.assert_allclose(coordinates(table), exact(np.delete(ROWS, 1, 0)), atol=1e-8)


@pytest.mark.parametrize("center", [[], ["--center"]])
def test_gaps_are_filled_with_the_mean(run, center):
    Path("a.csv").write_text("a,b\n1,2\n5,6\n,4\n3,4\n")
    outcome = run("fit", "a.csv", *center, "--missing", "mean", "--project", "out.npy")
    assert outcome.code == 0, outcome.err
    np.testing.assert_allclose(np.load("out.npy")[2], np.load("out.npy")[3], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--keep a", 2, "goes with --project"),
        ("--keep a --project o.npy", 2, "has columns"),
        ("--project a.csv", 2, "is the file that is read"),
        ("--project o.csv -o o.csv", 2, "another file"),
        ("--project o.txt", 2, ".parquet"),
        ("--keep nope --project o.csv", 3, "--keep: 'nope' is not"),
        ("--triples a,b --project o.csv", 3, "is for rows"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(run, options, code, message):
    FRAME.to_csv("a.csv", index=False)
    outcome = run("fit", "a.csv", *options.split())
    assert outcome.code == code and message in outcome.err and [path.name for path in Path().iterdir()] == ["a.csv"]


@pytest.mark.usefixtures("own_tenant")
class TestWithServer:
    @pytest.fixture(autouse=True)
    def pushed(self, client, run):
        FRAME.assign(id=IDS).iloc[:, ::-1].to_csv("a.csv", index=False)
        client.create("s", kind="covariance", dim=4, center=True, shards=2).set_labels(sc.Labels(columns=tuple("abcd")))
        client.sketch("s").push_rows(ROWS)

    def test_a_copy_stays_while_the_sketch_moves_on(self, run, client):
        assert run("copy", "s", "monday", "--json").json() == {"name": "monday", "source": "s"}
        client.sketch("s").push_rows(1000 * np.eye(4))
        assert [run("copy", *names).code for names in (["s", "monday"], ["s", "s", "--replace"], ["x", "y"])] == [
            5,
            3,
            4,
        ]
        table = pd.read_csv(
            io.StringIO(run("project", "monday", "a.csv", "-k", 2, "--keep", "id,b").out), dtype={0: str}
        )
        assert table["id"].tolist() == IDS and table["b"].tolist() == pytest.approx(ROWS[:, 1])
        np.testing.assert_allclose(coordinates(table), exact(ROWS), atol=1e-8)
        assert run("copy", "s", "monday", "--replace").code == 0 and client.sketch("monday").info()["rows"] == 44

    @pytest.mark.parametrize("command", ["project s", "query s project", "query s scores"])
    def test_one_call_has_one_version(self, run, client, monkeypatch, command):
        def with_writes(batches, *_):
            for number, batch in enumerate(batches):
                if number > 1:  # two are read before the sketch is asked
                    client.sketch("s").push_rows(1000 * np.eye(4))
                yield batch

        monkeypatch.setattr(output, "with_progress", with_writes)
        scores = client.sketch("s").scores(ROWS, 2)
        assert run(*command.split(), "a.csv", "-k", 2, "--keep", "id", "-o", "out.parquet").code == 0
        table = pq.read_table("out.parquet")
        assert table.column(0).to_pylist() == IDS and client.sketch("s").info()["rows"] > 60
        if "scores" in command:
            np.testing.assert_allclose(table["residual"], scores.residual)
            np.testing.assert_allclose(table["contributions_b"], scores.contributions[:, 1], rtol=1e-3, atol=1e-5)
        else:
            np.testing.assert_allclose(coordinates(table), exact(ROWS), atol=1e-8)

    def test_json_and_npz_hold_all_the_pieces(self, run):
        found = run("query", "s", "project", "a.csv", "-k", 2, "--keep", "id", "-o", "o.npz", "--json").json()
        for answer in found, np.load("o.npz"):
            np.testing.assert_allclose(np.abs(answer["value"]), exact(ROWS), atol=1e-8)
            assert list(answer["kept.id"]) == IDS and answer["version"] > 0
        assert "start only" in run("query", "s", "scores", "a.csv", "--exclude", "id").out
        assert "k: is required" in run("query", "s", "project", "a.csv", "--exclude", "id").err

    @pytest.mark.parametrize("name", ["out.parquet", "out.csv", "out.npy"])
    def test_a_late_fault_leaves_the_earlier_file(self, run, name):
        Path("a.csv").write_text(Path("a.csv").read_text() + "x,1,2,oops,4\n")
        Path(name).write_text("earlier")
        outcome = run("project", "s", "a.csv", "--exclude", "id", "-o", name)
        assert outcome.code == 3 and "line 42" in outcome.err
        assert Path(name).read_text() == "earlier" and not list(Path().glob(".*"))

    @pytest.mark.parametrize("command", ["project wide", "query wide project", "query wide scores"])
    def test_too_many_factors_give_one_warning(self, run, client, command):
        np.save("wide.npy", rows := np.random.default_rng(0).normal(size=(200, 40)))
        client.create("wide", kind="covariance", dim=40, size=4).push_rows(rows)
        assert run(*command.split(), "wide.npy", "-k", 9, "-o", "out.csv").err.count("holds only 4 factors") == 1

    def test_the_wrong_sketch_or_file_is_named(self, run, client):
        client.create("t", kind="transformed")
        np.save("narrow.npy", ROWS[:, :3])
        assert "transformed sketch" in run("project", "t", "narrow.npy").err
        assert "has 3 columns of data, but the sketch has 4" in run("project", "s", "narrow.npy").err
