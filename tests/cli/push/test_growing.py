"""`push` of files that grow, and `--follow`."""

import hashlib
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.servers import wait_until

pytestmark = pytest.mark.usefixtures("own_tenant")


def table(numbers):
    return "a,b\n" + "".join(f"{number},1\n" for number in numbers)


def added(run, text, *options):
    Path("log.csv").write_text(text)
    return run("push", "s", "log.csv", "--json", *options).json()["accepted"]


def test_only_new_rows_at_the_end_are_added(run, client):
    assert [added(run, table(range(size))) for size in (1000, 1010, 1010, 1000, 1030)] == [1000, 10, 0, 0, 20]
    assert added(run, table(range(1031)), "--columns", "a,b", "--delimiter", ",") == 1
    Path("log.csv").write_text(table(range(1033)))
    assert "1,031" in run("push", "s", "log.csv").out
    assert client.sketch("s").covariance()[0, 1] == pytest.approx(sum(range(1033)))


def test_other_content_is_a_new_file_even_if_it_starts_alike(run):
    first, second = [0, 1, 2, 3], [0, 1, 7, 8, 9]
    assert [added(run, table(numbers)) for numbers in (first, second, [*first, 4], [*second, 4])] == [4, 5, 1, 1]
    assert added(run, table(first), "--again") == 4


def test_a_grown_log_of_events_with_new_names(run, client):
    events = "user,item,n\nann,x,1\nbo,y,2\n"
    options = "--triples", "user,item,n", "--f", "identity"
    assert [added(run, text, *options) for text in (events, events + "cy,x,4\n")] == [2, 1]
    assert client.sketch("s").product([1, 1]).value.tolist() == [1, 2, 4]


def test_a_last_line_that_was_half_written_is_not_counted_twice(run):
    assert added(run, "a,b\n1,2\n3,4") == 2
    Path("log.csv").write_text("a,b\n1,2\n3,45\n6,7\n")
    pushed = run("push", "s", "log.csv", "--json")
    assert pushed.json()["accepted"] == 1 and "half written" in pushed.err


def test_a_file_that_the_first_release_pushed_is_known(run, client):
    text = table(range(5))
    identity = hashlib.sha256(b"[]" + text.encode()).hexdigest()
    rows = np.c_[np.arange(5), np.ones(5)]
    client.create("s", kind="covariance", dim=2).push_rows(rows, key=f"{identity}:0")
    assert added(run, text) == 0 and added(run, table(range(7))) == 2


def rows_of(client):
    return sum(info["rows"] for info in client.list())


def test_following_a_file_through_half_lines_and_a_rotation(run, client):
    assert added(run, table(range(3))) == 3
    with subprocess.Popen([sys.executable, "-m", "sketchd", "push", "s", "log.csv", "--follow"]) as follower:
        try:
            for text, rows in [("3,1\n4", 4), ("0,1\n", 5)]:
                with open("log.csv", "a") as log:
                    log.write(text)
                wait_until(lambda rows=rows: rows_of(client) == rows, 60)
            Path("log.csv").rename("old.csv")
            Path("log.csv").write_text(table([100, 200]))
            wait_until(lambda: rows_of(client) == 7)
        finally:
            follower.send_signal(signal.SIGINT)
    assert client.sketch("s").covariance()[0, 1] == pytest.approx(346)
    assert [run("push", "s", name, "--json").json()["accepted"] for name in ("old.csv", "log.csv")] == [0, 0]


def test_following_a_pipe(client):
    command = [sys.executable, "-m", "sketchd", "push", "s", "-", "--follow"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as follower:
        follower.stdin.write(b'{"a": 1, "b": 1}\n{"a": 2, "b": 1}\n')
        wait_until(lambda: rows_of(client) == 2, 60)
        follower.stdin.write(b'{"b": 1, "a": 7}')
    assert follower.returncode == 0 and client.sketch("s").covariance()[0, 1] == pytest.approx(10)


def test_a_folder_that_gains_a_part_adds_only_that(run, client):
    Path("parts").mkdir()
    for name, text in {"1.csv": "a,b\n1,0\n", "3.csv": "b,a\n0,2\n", "4.csv": "a,b\n", "_SUCCESS": ""}.items():
        Path("parts", name).write_text(text)
    assert run("push", "s", "parts", "--json").json()["accepted"] == run("fit", "parts", "--json").json()["rows"] == 2
    Path("parts/2.csv").write_text("3,0\n")
    Path("bad.csv").write_text("a,b\n1,x\n")
    assert run("push", "s", "parts", "bad.csv").code == 3 and rows_of(client) == 2
    assert run("push", "s", "parts", "--json").json()["accepted"] == 1
    assert client.sketch("s").covariance()[0, 0] == pytest.approx(14)
