"""The bundled Redis's folder: power cuts, lost files, and the commands check, backup and restore."""

import contextlib
import json
import os
import stat
from pathlib import Path

import psutil
import pytest
import redis

from sketchd.codecs.bodies import Body
from sketchd.errors import SketchdError
from sketchd.model.addresses import Address
from sketchd.store.bundled import logfiles
from sketchd.store.bundled.server import EmbeddedRedis
from tests.service.writes.test_write_path import SPEC, count, unit, worker_of
from tests.support.servers import wait_until

ADDRESS = Address("acme", "s")


@pytest.fixture
def folder(run, tmp_path):
    """It holds a sketch of three rows."""
    with EmbeddedRedis(folder := tmp_path / "sketchd-data") as store:
        worker = worker_of(store.url)
        worker.create(ADDRESS, Body(json.dumps(SPEC).encode()))
        for _ in range(3):
            worker.write(ADDRESS, unit())
    return folder


def rows_in(folder):
    with EmbeddedRedis(folder) as store:
        return count(worker_of(store.url), ADDRESS)


def last_log(folder):
    return logfiles.listed_files(folder)[-1]


def test_zeros_after_a_power_cut_lose_nothing(run, folder):
    with last_log(folder).open("ab") as log:
        log.write(bytes(3 * 2**20))
    assert "zeros" in run("check").err and rows_in(folder) == 3 and run("check").code == 0


def test_a_truncated_log_is_warned_of(folder, caplog):
    os.truncate(last_log(folder), last_log(folder).stat().st_size - 9)
    assert rows_in(folder) == 2 and "TRUNCATED" in caplog.text


@pytest.mark.parametrize("harm", [Path.unlink, lambda manifest: manifest.write_text("")], ids=["lost", "empty"])
def test_it_never_starts_empty_without_its_manifest(run, folder, harm):
    harm(logfiles.manifest_of(folder))
    with pytest.raises(SketchdError, match="sketchd check --repair"):
        rows_in(folder)
    assert run("check").code == 1 and run("check", "--repair").code == 0 and rows_in(folder) == 3


def test_it_never_starts_without_a_log_and_repair_does_not_hide_that(run, folder):
    last_log(folder).unlink()
    assert "restore a backup" in run("check", "--repair").err
    with pytest.raises(SketchdError, match="is missing"):
        rows_in(folder)


def test_repair_cuts_a_log_at_its_damage_and_keeps_a_copy(run, folder):
    data = last_log(folder).read_bytes()
    at = data.rindex(b"MULTI")
    last_log(folder).write_bytes(damaged := data[: at - 8] + b"rubbish!" + data[at:])
    assert "damaged" in run("check").err and "are lost" in run("check", "--repair").out and rows_in(folder) == 2
    assert damaged in [path.read_bytes() for path in folder.glob("before-repair-*/*")]


def test_a_damaged_base_is_found_and_left_alone(run, folder):
    base = logfiles.listed_files(folder)[0]
    base.write_bytes(damaged := base.read_bytes()[:-12])
    assert f"{base.name} is damaged; restore a backup" in run("check", "--repair").err and base.read_bytes() == damaged


def test_backups_of_a_running_and_a_stopped_server_are_private_and_restore(run, folder):
    assert run("keys", "create", "--role", "admin").code == 0
    with EmbeddedRedis(folder) as store:
        assert run("backup", "live.zip").code == 0 and "another sketchd" in run("check").err
        worker_of(store.url).write(ADDRESS, unit())
    assert run("backup", "stopped.zip").code == 0
    for name, rows in [("live", 3), ("stopped", 4)]:
        assert "all 1 sketches load" in run("restore", f"{name}.zip", "--data-dir", name).out
        assert rows_in(Path(name)) == rows and Path(name, "keys.json").read_text() == (folder / "keys.json").read_text()
        assert not any(
            stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [Path(f"{name}.zip"), *Path(name).rglob("*")]
        )
    assert "holds data" in run("restore", "live.zip").err and rows_in(folder) == 4
    Path("cut.zip").write_bytes(Path("live.zip").read_bytes()[:-40])
    assert "not a whole backup" in run("restore", "cut.zip", "--data-dir", "cut").err
    assert not logfiles.has_data(Path("cut"))


def test_the_folder_stays_near_its_content_and_a_dead_watchdog_is_replaced(tmp_path):
    def watchdogs():
        found = []
        for child in psutil.Process().children():
            with contextlib.suppress(psutil.Error):  # it has just ended
                line = str(child.cmdline())
                found += [child] if str(tmp_path) in line and "sketchd-watchdog" in line else []
        return found

    with EmbeddedRedis(tmp_path) as store, redis.Redis.from_url(store.url) as client:
        (first,) = wait_until(watchdogs)
        first.kill()
        wait_until(lambda: watchdogs() not in ([], [first]))
        for _ in range(60):
            client.set("key", bytes(2**20))
        wait_until(lambda: client.info("persistence")["aof_current_size"] < 35 * 2**20)
