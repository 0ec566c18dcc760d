"""`push --follow` under the real logrotate."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sketchd.cli.push.memos import Memos
from sketchd.cli.push.rotation import Log, Seam
from sketchd.model.batches import RowBatch
from tests.support.servers import wait_until

MODES = [
    "copytruncate",
    "copytruncate compress",
    "copytruncate compress delaycompress",
    "create",
    "create compress",
]

pytestmark = pytest.mark.usefixtures("own_tenant")


def rotate(directives):
    # Only root has it on the path.
    program = shutil.which("logrotate") or shutil.which("logrotate", path="/usr/sbin:/usr/local/sbin")
    assert program, "these tests need logrotate; install it, as with: apt install logrotate"
    lines = "\n".join(["rotate 99", *(word.replace("=", " ") for word in directives.split())])
    Path("rules").write_text(f'"{Path.cwd()}/log.csv" {{\n{lines}\n}}\n')
    Path("rules").chmod(0o600)
    subprocess.run([program, "--force", "--state", "state", "rules"], check=True)


def write(text):
    with open("log.csv", "a") as log:
        log.write(text)


def news(chunks):
    """All that has come, with | for each rotation."""
    return b"".join(b"|" if isinstance(chunk, Seam) else chunk for chunk in iter(chunks.__next__, b""))


@contextlib.contextmanager
def opened(bookmark=None):
    with contextlib.closing(Log(Path("log.csv"))) as log:
        log.go_back(bookmark)
        yield log, log.chunks()


@pytest.mark.parametrize("mode", MODES)
def test_any_writes_and_rotations_between_two_looks(mode):
    random = np.random.default_rng(len(mode))
    write("before,the start\n")
    rotate(mode)
    written, read = "", b""
    with opened() as (_, chunks):
        for step in range(120):
            if (choice := random.random()) < 0.5:
                write(text := "".join(f"{step},{n}\n" for n in range(random.choice([1, 3, 4000]))))
                written += text
            elif choice < 0.75:
                rotate(mode)
            else:
                read += news(chunks)
        write("the,end\n")
        assert (read + news(chunks)).replace(b"|", b"").decode() == written + "the,end\n"


@pytest.mark.parametrize("mode", ["copytruncate", "copytruncate dateext", "copytruncate olddir=old createolddir"])
def test_a_writer_that_does_not_append_leaves_a_hole(mode):
    with open("log.csv", "wb", buffering=0) as writer, opened() as (_, chunks):
        writer.write(b"1,1\n" * 9000)
        assert len(news(chunks)) == 36_000
        writer.write(b"2,1\n")
        rotate(mode)
        writer.write(b"3,1\n")
        assert news(chunks) == b"2,1\n|3,1\n"


def test_generations_with_the_same_rows_both_count():
    write("")
    with opened() as (_, chunks):
        for _ in range(3):
            write("1,1\n2,2\n")
            assert news(chunks) == b"1,1\n2,2\n"
            write("3,3\n")
            rotate("copytruncate")
            assert news(chunks) == b"3,3\n|"


def test_a_writer_that_is_late_to_leave_a_renamed_file():
    write("1,1\n")
    with open("log.csv", "ab", buffering=0) as writer:
        rotate("create")
        with opened() as (_, chunks):
            writer.write(b"2,2\n")
            write("3,3\n")
            assert news(chunks) == b"2,2\n|3,3\n"


@contextlib.contextmanager
def following(*options):
    command = [sys.executable, "-m", "sketchd", "push", "s", "log.csv", "--follow", *options]
    with open("said", "a") as said, subprocess.Popen(command, stderr=said) as follower:
        try:
            yield
        finally:
            follower.send_signal(signal.SIGINT)
    assert follower.returncode == 130


def reach(client, rows):
    wait_until(lambda: sum(info["rows"] for info in client.list()) >= rows, 60)


def test_cut_lines_the_header_and_the_order_of_dates_outlast_rotations_and_restarts(client):
    options = "--time", "time", "--columns", "a,b"
    mode = "copytruncate compress"
    write("time,a,b\n28/02/2026,1,1\n")
    with following(*options):
        reach(client, 1)
        write("28/02/2026,10,1\n01/03/2026,1")
        rotate(mode)
        write("00,1\n")
        reach(client, 3)
    write("01/03/2026,1000,1\n02/0")
    rotate(mode)
    write("3/2026,10000,1\n")
    rotate(mode)
    write("time,b,a\n03/03/2026,1,100000\n")
    with following(*options):
        reach(client, 6)
        rotate("create")
        write("04/03/2026,1,1000000\n")
        reach(client, 7)
    assert client.sketch("s").info()["rows"] == 7
    assert client.sketch("s").covariance()[0, 1] == pytest.approx(1_111_111, abs=0.1)


def test_halves_of_a_line_are_left_out_where_no_copy_shows_that_they_belong_together(client):
    write('{"a": 1, "b": 1}\n{"a": 2, "b": 1}\n{"a": 3')
    with following("--format", "ndjson"):
        reach(client, 2)
        os.truncate("log.csv", 0)
        write('7, "b": 1}\n{"a": 4, "b": 1}\n')
        reach(client, 3)
    assert client.sketch("s").covariance()[0, 1] == pytest.approx(7)
    assert "is left out" in Path("said").read_text()


def test_a_header_too_long_for_one_mark(client):
    memos = Memos(client.create("s", kind="covariance", dim=1))
    text = np.random.default_rng(0).bytes(3000).hex()
    memos.write("long", text, RowBatch(np.empty((0, 1))))
    assert memos.read(["long", "absent"]) == {"long": text}
