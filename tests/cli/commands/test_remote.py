"""The commands that talk to a server."""

import re
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from sketchd import RemoteSketch
from tests.core.transformed.streams import events
from tests.support.servers import wait_until

ROWS = np.random.default_rng(0).normal(size=(50, 6))

pytestmark = pytest.mark.usefixtures("own_tenant")


def test_files_of_rows_add_up(run):
    np.save("a.npy", ROWS[:20])
    sp.save_npz("b.npz", sp.csr_array(ROWS[20:35]))
    np.savetxt("c.csv", ROWS[35:], delimiter=",")
    pushed = [run("push", "s", file, "--json").json() for file in ("a.npy", "b.npz", "c.csv")]
    assert [(each["created"], each["accepted"]) for each in pushed] == [(True, 20), (False, 15), (False, 15)]
    values = run("factors", "s", "--json").json()["singular_values"]
    np.testing.assert_allclose(values, np.linalg.svd(ROWS, compute_uv=False))
    assert f"{values[0]:.6g}" in run("factors", "s", "-k", 1).out
    assert run("list").out.splitlines()[1].split()[:7] == ["s", "covariance", "n", "×", "6", "50", "rows"]


def test_a_dominant_column_is_noted_and_standardizing_mends_it(run):
    table = np.c_[ROWS[:, :3] * [1, 1e9, 1], np.arange(50) % 3]
    np.savetxt("a.csv", table, delimiter=",", header="heat,bytes,load,times", comments="")
    options = "a.csv", "--center", "--weights", "times"
    run("push", "raw", *options)
    for noted in (run("fit", *options), run("factors", "raw")):
        assert "the column bytes holds nearly all the variance" in noted.err and "--standardize" in noted.err
    assert "standardize off" in run("push", "raw", *options, "--standardize").err

    run("push", "scaled", *options, "--standardize")
    repeated = table[:, :3].repeat(np.arange(50) % 3, axis=0)
    expected = np.sqrt(np.linalg.eigvalsh(np.corrcoef(repeated.T))[::-1] * (len(repeated) - 1))
    for scaled in (run("fit", *options, "--standardize", "--json"), run("factors", "scaled", "--json")):
        np.testing.assert_allclose(scaled.json()["singular_values"], expected)
        assert not scaled.err


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("a,w\n1,2\n3,-1\n", [], "line 3, column 2 ('w'): must be zero or more"),
        ("a,w\n1,2\n3,\n", [], "line 3, column 2 ('w'): is missing"),
        ("a,b\n1,2\n", [], "--weights: 'w' is not exactly one"),
        ("a,b,w\n1,2,3\n", ["--triples", "a,b", "--shape", "4x4"], "not for updates"),
    ],
)
def test_bad_weights_in_a_file(run, text, options, words):
    Path("a.csv").write_text(text)
    refused = run("push", "s", "a.csv", "--weights", "w", *options)
    assert refused.code == 3 and words in refused.err and run("info", "s").code == 4


def test_a_solution_that_the_sketch_cannot_tell_gets_a_warning(run):
    np.save("a.npy", np.random.default_rng(0).normal(size=(300, 40)))
    run("push", "s", "a.npy", "--size", 4)
    assert "warning: these coefficients cannot be told" in run("query", "s", "solve", "--target", 0).err


def test_updates_need_a_shape_only_once(run):
    Path("u.csv").write_text("i,j,delta\n0,0,8\n2,1,2\n")
    refused = run("push", "s", "u.csv")
    assert refused.code == 3 and "--shape" in refused.err
    assert run("push", "s", "u.csv", "--shape", "4x3", "--memory", "1MiB").code == 0
    assert run("push", "s", "u.csv", "--memory", "1MiB", "--again").code == 0
    np.testing.assert_allclose(run("factors", "s", "-k", 2, "--f", "sqrt", "--json").json()["singular_values"], [4, 2])


def test_a_fault_late_in_a_file_changes_nothing(run):
    rows = np.ones((30_000, 100), np.float16)
    rows[-1, -1] = np.nan
    np.save("bad.npy", rows)
    outcome = run("push", "s", "bad.npy")
    assert outcome.code == 3 and "rows[29999][99]" in outcome.err
    assert run("list", "--json").json() == []
    assert "no sketches" in run("list").out


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("push s narrow.npy", 3, "has 5 columns, but the sketch has 6"),
        ("push s u.npz", 3, "takes rows"),
        ("push s a.npy --size 9", 5, "--size"),
        ("push a/b a.npy", 3, "name"),
        ("factors absent", 4, "absent"),
        ("factors s -k 7", 3, "k"),
        ("list --url nonsense://", 3, "url"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_nothing(run, arguments, code, message):
    np.save("a.npy", ROWS)
    np.save("narrow.npy", ROWS[:, :5])
    np.savez("u.npz", i=[0], j=[0], delta=[1])
    version = run("push", "s", "a.npy", "--json").json()["version"]
    outcome = run(*arguments.split())
    assert outcome.code == code and message in outcome.err
    assert [each["version"] for each in run("list", "--json").json()] == [version]


def test_an_absent_server_has_its_own_exit_code(run):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        outcome = run("list", "--url", f"http://{address}")
    assert outcome.code == 6 and address in outcome.err


def test_an_interrupted_push_is_finished_by_running_it_again(run, monkeypatch):
    rows = np.random.default_rng(0).integers(9, size=(50_000, 100), dtype=np.uint8)
    np.save("big.npy", rows)
    push_piece, calls = RemoteSketch.push_piece, []

    def pushed_but_not_heard(self, *arguments, **options):
        calls.append(push_piece(self, *arguments, **options))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(RemoteSketch, "push_piece", pushed_but_not_heard)
    assert run("push", "s", "big.npy").code == 130
    second = run("push", "s", "big.npy", "--json").json()
    assert second["accepted"] > 0 and second["skipped"] > 0 and "--again" in run("push", "s", "big.npy").out
    found = run("factors", "s", "-k", 1, "--json").json()["singular_values"]
    assert run("info", "s", "--json").json()["rows"] == len(rows) and found == pytest.approx([np.linalg.norm(rows, 2)])


def test_files_over_rest_and_the_cli_share_one_mapping_of_ids(run, server, client, tenant):
    Path("a.csv").write_text("user;item;stars\nann;x;1,5\nbo;y;2\n")
    assert run("push", "s", "a.csv", "--triples", "user,item,stars", "--shape", "3x2", "--f", "identity").code == 0
    url, body = (
        f"/v1/tenants/{tenant}/sketches/s/updates",
        b'{"u": "cy", "it": "y", "r": 4}\n{"u": "ann", "it": "x", "r": 1}',
    )
    for _ in range(2):
        headers = {"Content-Type": "application/x-ndjson", "Idempotency-Key": "k"}
        assert (
            server.http.post(url, params={"columns": "u,it,r"}, content=body, headers=headers).json()["accepted"] == 2
        )
    assert client.sketch("s").factors(1).row_names == ["ann", "bo", "cy"]
    np.save("b.npy", np.eye(2))
    assert run("product", "s", "b.npy", "--json", "-o", "p.csv").json()["value"] == [[2.5, 0], [0, 2], [0, 4]]
    assert Path("p.csv").read_text().splitlines()[:2] == ["value_0,value_1,stderr_0,stderr_1,id", "2.5,0.0,0.0,0.0,ann"]
    np.save("c.npy", np.ones(3))
    assert run("product", "s", "c.npy", "--left", "--json").json()["value"] == [2.5, 6]
    assert "4.47214" in run("query", "s", "norms", "--axis", "columns").out
    refused = server.http.post(url, params={"colums": "u"}, content=body, headers={"Content-Type": "text/plain"})
    assert refused.json()["place"] == "query.colums"


def test_queries_transfers_and_saved_answers(run):
    Path("a.csv").write_text("=sum(x),load\n1,3\n2,5\n4,9\n")
    Path("new.csv").write_text("load,=sum(x)\n7,3\n0,3\n")
    run("push", "s", "a.csv", "--center")
    fit = run("query", "s", "solve", "--target", "load", "--json").json()
    assert [*fit["coefficients"], fit["intercept"]] == pytest.approx([2, 0, 1])
    assert run("query", "s", "scores", "new.csv", "-k", 1, "--json").json()["residual"] == pytest.approx(
        [0, 7 / 5**0.5], abs=1e-9
    )
    assert run("factors", "s", "-o", "f.csv", "--plot", "f.png").code == run("factors", "s", "-o", "f.npz").code == 0
    assert Path("f.csv").read_text().startswith("factor,singular_value,'=sum(x),load")
    assert np.load("f.npz")["column_names"].tolist() == ["=sum(x)", "load"] and b"PNG" in Path("f.png").read_bytes()[:9]

    commands = ["export s x", "import t x", "import t x", "import t x --merge", "merge t s", "delete s", "delete s"]
    assert [run(*command.split()).code for command in commands] == [0, 0, 5, 0, 0, 0, 4]
    assert ["rows", "9"] in map(str.split, run("info", "t").out.splitlines())


def test_an_operator_learned_from_files_serves_a_linear_sketch(run):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 12))
    np.save("stack.npy", matrix + 0.01 * rng.standard_normal((4, 40, 12)))
    np.savetxt("one.csv", matrix, delimiter=",")
    report = run("learn", "stack.npy", "one.csv", "--size", 6, "-k", 2, "--name", "op", "--json").json()
    assert report["learned_error"] <= report["random_error"]
    assert run("push", "s", "one.csv", "--kind", "linear", "--size", 6, "--operator", "op").code == 0
    np.testing.assert_allclose(
        run("factors", "s", "-k", 2, "--json").json()["singular_values"], np.linalg.svd(matrix)[1][:2]
    )


def test_a_sampled_sketch_says_so_and_its_budget_can_be_raised(run, client):
    batches = events((300, 200), 60_000)
    sketch = client.create("s", kind="transformed", shape=(300, 200), memory=12_000)
    sketch.stream_updates(batches)
    np.save("b.npy", np.ones(200))
    np.savetxt("a.csv", np.hstack(batches).T, "%d", ",", header="i,j,delta", comments="")
    fit = "fit", "a.csv", "--triples", "i,j,delta", "--shape", "300x200", "--memory"
    for command in [("info", "s"), ("factors", "s"), ("product", "s", "b.npy"), (*fit, "12kB")]:
        note = re.search(r"is sampled\. The relative error of .* is about [\d.]+%\. About (\S+) of", run(*command).err)
        assert note, command
    exact = run(*fit, note[1], "--json")
    assert exact.json()["exact"] and not exact.err and "sampled, " in run("list").out
    unbiased = run("product", "s", "b.npy", "--unbiased", "--json").json()["value"]
    assert unbiased == sketch.product(np.ones(200), unbiased=True).value.tolist()
    assert "budget of 1MiB. It loses no more" in run("raise-memory", "s", "1MiB").out
    assert sketch.info()["spec"]["memory"] == 2**20 and run("raise-memory", "s", "1kB").code == 3


def test_from_an_event_log_to_answers_by_name(run):
    Path("a.csv").write_text("user,item,stars\nann,tea,4\nbo,tea,5\nbo,=cake,2\n")
    Path("b.csv").write_text("user,item,stars\n007,beer,1\n")
    pushed = [
        run("push", "s", name, "--triples", "user,item,stars", "--json").json() for name in ("a.csv", "b.csv") * 2
    ]
    assert [each["accepted"] for each in pushed] == [3, 1, 0, 0] and "3 × 3" in run("list").out
    assert run("recommend", "s", "ann", "-k", 1).out.splitlines()[1].split()[0] == "=cake"
    assert run("similar", "s", "ann", "--axis", "rows", "--json").json()["ids"] == ["bo", "007"]
    assert "no row is named 'cy'" in run("recommend", "s", "cy").err
    assert run("factors", "s", "--row", "bo", "--column", "tea", "--json").json()["row_names"] == ["bo"]

    assert "bo +" in run("factors", "s", "--f", "identity", "-o", "f.csv").out
    right, left = pd.read_csv("f.csv"), pd.read_csv("f.rows.csv", index_col="id", dtype={"id": str})
    whole = left * right.singular_value.to_numpy() @ right.iloc[:, 2:].set_index(left.columns)
    assert whole.round(9).loc["bo"].to_dict() == {"tea": 5, "'=cake": 2, "beer": 0}
    Path("one.csv").write_text("2\n")
    assert "007" in run("product", "s", "one.csv", "--column", "beer", "--f", "identity", "-o", "p.csv").out
    assert Path("p.csv").read_text().splitlines()[::3] == ["value,stderr,id", "2.0,0.0,007"]
    run("query", "s", "norms", "--axis", "columns", "-o", "n.csv")
    assert pd.read_csv("n.csv").id.tolist() == ["tea", "'=cake", "beer"]


@pytest.mark.parametrize(
    ("ids", "options", "is_open"),
    [
        ("0 1", [], False),
        ("0 1", ["--ids", "text"], True),
        ("1 4000", [], True),
        (f"1 {10**25}", [], True),
        ("1 x", [], True),
    ],
)
def test_ids_that_cannot_be_indices_make_an_open_sketch(run, ids, options, is_open):
    Path("u.csv").write_text("i,j,delta\n" + "".join(f"0,{name},1\n" for name in ids.split()))
    outcome = run("push", "s", "u.csv", *options)
    if is_open:
        assert run("query", "s", "labels", "--json").json()["columns"] == ids.split()
    else:
        assert outcome.code == 3 and "--shape" in outcome.err and "--ids text" in outcome.err


def test_pushing_numbers_as_names_into_a_shape_gets_no_warning(run):
    Path("u.csv").write_text("i,j,delta\n7,9,1\n5,9,1\n")
    assert run("push", "s", "u.csv", "--ids", "text", "--shape", "2x1").err == ""
    assert run("similar", "s", "7", "--axis", "rows", "--json").json()["ids"] == ["5"]


def test_answers_of_a_covariance_sketch_name_its_columns(run):
    np.savetxt("a.csv", ROWS[:, :2], delimiter=",", header="heat,load", comments="")
    run("push", "s", "a.csv")
    assert run("query", "s", "solve", "--target", "heat").out.splitlines()[2].split()[0] == "load"
    assert run("query", "s", "covariance").out.split()[:5] == [
        "id",
        "covariance_heat",
        "covariance_load",
        "columns",
        "heat",
    ]
    assert run("factors", "s", "--column", "load", "--json").json()["column_names"] == ["load"]


def test_later_triples_and_factors_are_matched_by_name(run):
    Path("a.csv").write_text("user,item,stars\nann,tea,4\nbo,cake,5\n")
    Path("b.csv").write_text("item,user,stars\ncake,ann,1\n")
    run("push", "s", "a.csv", "--triples", "user,item,stars", "--shape", "3x4", "--f", "identity")
    assert run("push", "s", "b.csv").code == 0
    for text in ("cake,tea\n10,1\n", "item,w\ncake,10\ntea,1\n", ",0\ncake,10\ntea,1\n", "w,id\n10,cake\n1,tea\n"):
        Path("f.csv").write_text(text)
        assert np.ravel(run("product", "s", "f.csv", "--json").json()["value"]).tolist() == [14, 50, 0]
    Path("f.csv").write_text("cake,beer\n10,1\n")
    assert "'beer'" in run("product", "s", "f.csv").err


def test_scores_keep_the_files_line_numbers(run):
    Path("a.csv").write_text("a,b\n1,2\n\n,3\n4,4\n")
    assert "1 row is skipped" in run("push", "s", "a.csv", "--missing", "skip").err
    run("query", "s", "scores", "a.csv", "-k", 1, "--missing", "skip", "-o", "out.csv")
    assert pd.read_csv("out.csv")["line"].tolist() == [2, 5]


def test_an_incident_is_listed_saved_and_accepted(run):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 3)), columns=["heat", "=load", "fan"])
    frame.loc[800:, "=load"] += 20
    frame.assign(when=pd.date_range("2024-01-02", periods=900, freq="min")).to_csv("a.csv", index=False)
    options = ["a.csv", "--time", "when", "--warm-up", 700, "--period", "1h", "--patience", 500]
    assert run("push", "s", *options).code == 0
    for listed in (run("incidents", "s", "-o", "found.csv"), run("fit", *options)):
        assert re.search(r"800 +899 +2024-01-02 13:20:00 .* open +=load, ", listed.out), listed
    saved = pd.read_csv("found.csv").iloc[-1]
    assert (saved.start, saved.is_open, saved.column_1) == ("2024-01-02T13:20:00Z", True, "'=load")
    assert run("incidents", "s", "-o", "found.npz").code == run("incidents", "s", "-o", "found.parquet").code == 0
    assert np.load("found.npz")["first_row"][-1] == pd.read_parquet("found.parquet").first_row.iloc[-1] == 800
    assert "now normal" in run("accept", "s").out and "no open incident" in run("accept", "s").out


def test_from_a_file_with_times_and_gaps_to_alarms(run):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)), columns=["heat", "load", "fan"])
    frame.loc[500, "load"], frame.loc[100, "fan"] = 30, np.nan
    frame.assign(when=pd.date_range("2024-01-02", periods=600, freq="min")).to_csv("a.csv", index=False)
    options = ["a.csv", "--time", "when", "--missing", "mean", "--center", "--window", "1d", "--monitor"]
    assert run("push", "s", *options, "--warm-up", 400).code == run("push", "s", *options).code == 0
    for listed in (run("alarms", "s"), run("fit", *options, "--warm-up", 400)):
        assert re.search(r"500 +2024-01-02 08:20:00 .* load, ", listed.out), listed
    wait_until(lambda: "600" in run("history", "s").out, 90)
