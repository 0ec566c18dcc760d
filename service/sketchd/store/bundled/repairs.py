"""Checking the files of a bundled Redis that is not running, and mending what can be mended."""

import shutil
import subprocess
import time
from pathlib import Path

from sketchd.errors import SketchdError
from sketchd.store.bundled import logfiles
from sketchd.store.bundled.server import server_binary


def fault_in(folder: Path) -> str | None:
    """The first, in the files' structure. Nothing changes."""
    if fault := logfiles.why_not_start(folder):
        return fault
    if zeros := logfiles.zeros_at_end(folder):
        return f"{logfiles.listed_files(folder)[-1]} ends in {zeros:,} zeros, as a log can after a power cut"
    return next(filter(None, map(_check_file, logfiles.listed_files(folder))), None)


def repair(folder: Path) -> list[str]:
    """Gives what it did. The files are copied first, since cutting a log at a fault drops all that follows it."""
    stored = folder / logfiles.LOG_FOLDER
    if not stored.is_dir():
        return []
    copy = folder / time.strftime("before-repair-%Y%m%d-%H%M%S")
    try:
        shutil.copytree(stored, copy)
    except OSError as error:
        shutil.rmtree(copy, ignore_errors=True)
        raise SketchdError(f"the files could not be copied first, so nothing was changed: {error}") from None
    done = [f"The files as they were are in {copy}."]
    listed = logfiles.listed_files(folder)
    # A log that the manifest lists and that is gone is lost data, which only a backup can bring back.
    is_outdated = not listed or not listed[0].exists() or all(path.exists() for path in listed)
    if logfiles.why_not_start(folder) and is_outdated and logfiles.rebuild_manifest(folder):
        done.append("The manifest has been written anew.")
    if logfiles.why_not_start(folder):
        return done
    last = logfiles.listed_files(folder)[-1]
    logfiles.cut_zeros(folder)
    size = last.stat().st_size
    if not _is_rdb(last):
        _check_file(last, "--fix")
    if cut := size - last.stat().st_size:
        done.append(f"The last {cut:,} bytes of {last} have been cut off, and the writes in them are lost.")
    return done


def _is_rdb(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6).startswith((b"REDIS", b"VALKEY"))


def _check_file(path: Path, *flags: str) -> str | None:
    """The server's own binary does it, when it is called by these names.

    Given the manifest, it would take a base in Valkey's own format for a damaged log.
    """
    if not path.exists():  # a restored file that Redis has yet to move
        return None
    command = ["valkey-check-rdb" if _is_rdb(path) else "valkey-check-aof", *flags, str(path)]
    run = subprocess.run(command, executable=server_binary(), input=b"y\n", capture_output=True)
    return f"{path} is damaged" if run.returncode else None
