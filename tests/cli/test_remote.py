"""The commands that talk to a server."""

import socket
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

ROWS = np.random.default_rng(0).normal(size=(50, 6))


@pytest.fixture(autouse=True)
def own_tenant(run, server, tenant, monkeypatch):
    monkeypatch.setenv("SKETCHD_URL", server.url)
    monkeypatch.setenv("SKETCHD_TENANT", tenant)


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
