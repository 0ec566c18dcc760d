import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROWS = np.random.default_rng(0).normal(size=(400, 200)) * 0.9 ** np.arange(200)


@pytest.mark.parametrize("k", [3, 80])
def test_rows_are_within_the_printed_bound(run, k):
    np.save("rows.npy", ROWS)
    answer = run("fit", "rows.npy", "-k", k, "--json").json()
    exact = np.linalg.svd(ROWS, compute_uv=False)[:k]
    assert (answer["rows"], answer["dim"]) == ROWS.shape
    assert np.abs(exact**2 - np.square(answer["singular_values"])).max() <= answer["error_bound"] + 1e-9
    assert answer["error_bound"] < 0.01 * exact[0] ** 2


@pytest.mark.parametrize("f", ["sqrt", '{"name": "power", "p": 0.5}'])
def test_updates_are_summed_and_then_transformed(run, f):
    np.savez("updates.npz", i=[0, 0, 2], j=[0, 0, 1], delta=[4, 5, 4])
    answer = run("fit", "updates.npz", "--f", f, "--json").json()
    assert (answer["updates"], answer["shape"], answer["exact"]) == (3, [3, 2], True)
    np.testing.assert_allclose(answer["singular_values"], [3, 2])


def test_the_table_shows_names_as_text(run):
    Path("a.csv").write_text("[bold]load,\x1b[2Jheat\n3,0\n0,4\n")
    outcome = run("fit", "a.csv")
    first, second = outcome.out.splitlines()[2:4]
    assert first.split()[:4] == ["1", "4", "\\x1b[2Jheat", "+1.00,"]
    assert second.split()[:3] == ["2", "3", "[bold]load"]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("absent.csv", 3, "absent.csv: no such file"),
        ("empty", 3, "holds no data files"),
        ("names.csv", 3, "holds no rows"),
        ("a.csv -k 0", 2, "-k"),
        ("a.csv -k 3", 3, "at most 2"),
        ("a.csv -k 2 --size 1", 3, "size"),
        ("a.csv --size -4", 3, "size"),
        ("a.csv --method best", 3, "method"),
        ("a.csv --memory 1MiB", 3, "--memory: does not apply"),
        ("a.csv --shape 5", 2, "--shape"),
        ("a.csv --f {", 2, "--f"),
    ],
)
def test_a_mistake_gets_a_message(run, arguments, code, message):
    Path("a.csv").write_text("1,2\n3,4\n")
    Path("names.csv").write_text("a,b\n")
    Path("empty").mkdir()
    outcome = run("fit", *arguments.split())
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err


def test_several_passes_over_a_file(run):
    matrix = np.random.default_rng(0).random((200, 300)) * 0.8 ** np.arange(300)
    np.save("a.npy", matrix)
    answer = run(
        *[
            "fit",
            "a.npy",
            "--kind",
            "transformed",
            "--f",
            "identity",
            "--memory",
            "300KB",
            "--passes",
            "3",
            "-k",
            "2",
            "--json",
        ]
    ).json()
    assert answer["exact"] is False
    np.testing.assert_allclose(answer["singular_values"], np.linalg.svd(matrix)[1][:2], rtol=0.02)


def test_standard_input():
    command = [sys.executable, "-m", "sketchd", "fit", "-", "--json"]
    done = subprocess.run(command, input=gzip.compress(b"3,0\n0,4\n"), capture_output=True, check=True)
    assert json.loads(done.stdout)["singular_values"] == [4, 3]


@pytest.mark.parametrize("first", [2_000_000_001, 10**20])
def test_ids_too_sparse_to_be_indices_are_names(run, first):
    Path("a.csv").write_text(f"i,j,delta\n{first},1,1\n{first + 1},2,1\n")
    outcome = run("fit", "a.csv", "--json")
    assert outcome.json()["shape"] == [2, 2] and "--ids index" in outcome.err
    assert run("fit", "a.csv", "--ids", "index").code == 3
