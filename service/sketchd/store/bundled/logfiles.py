"""The bundled Redis's files: a base, the logs that follow it, and a manifest that lists them.

Left alone, Redis starts empty if the manifest is missing, and does not start at all after a power cut has left zeros at
the end of a log. Whatever changes a file here needs the folder's lock, and no server running.
"""

import logging
import os
import re
from pathlib import Path

log = logging.getLogger(__name__)

LOG_FOLDER = "appendonlydir"
RESTORED = "appendonly.aof"
"""Redis takes up a file of this name, if there is no manifest yet."""
_MANIFEST = f"{RESTORED}.manifest"
_NUMBERED = re.compile(r"appendonly\.aof\.([0-9]+)\.(base|incr)\.(rdb|aof)")
_LISTED = re.compile(r"^file (\S+) seq ([0-9]+) type ([bi])\b", re.MULTILINE)
_BLOCK_BYTES = 2**20


def manifest_of(folder: Path) -> Path:
    return folder / LOG_FOLDER / _MANIFEST


def listed_files(folder: Path) -> list[Path]:
    """The base, and then the logs in order."""
    manifest = manifest_of(folder)
    text = manifest.read_text(errors="replace") if manifest.exists() else ""
    return [manifest.parent / name for name, _, _ in sorted(_LISTED.findall(text), key=lambda entry: entry[2])]


def temporary_files(folder: Path) -> list[Path]:
    """Those of rewrites. Only the Redis that began one removes it, so after a crash it would stay for good."""
    return list(folder.glob("temp-rewriteaof-*.aof"))


def has_data(folder: Path) -> bool:
    return bool(_stored_files(folder)) or any(_is_filled(folder / name) for name in (RESTORED, "dump.rdb"))


def why_not_start(folder: Path) -> str | None:
    """Why Redis would start empty, or from older data, beside files that hold more."""
    listed = listed_files(folder)
    stored = _stored_files(folder)
    is_restoring = _is_filled(folder / RESTORED)
    if not listed:
        if stored:
            return f"{manifest_of(folder)} is missing or empty, but there are files that it should list"
        if _is_filled(folder / "dump.rdb") and not is_restoring:
            return f"{folder / 'dump.rdb'} would be passed over; to start from it, rename it {RESTORED}"
        return None
    # While it takes up a restored file, Redis lists that before it moves it.
    if is_restoring and (stored or listed[0].name != RESTORED):
        return f"{folder / RESTORED} would be passed over for the data in {LOG_FOLDER}; move one of the two away"
    if missing := [path for path in listed if not path.exists() and not is_restoring]:
        return f"{missing[0]} is missing"
    last = max((_number(path, "incr") for path in listed), default=0)
    if later := [path for path in stored if _number(path, "incr") > last]:
        return f"{later[0]} is later than all that the manifest lists"
    return None


def zeros_at_end(folder: Path) -> int:
    """How many the last log ends in. A whole command ends in a line break, so they belong to none."""
    logs = [path for path in listed_files(folder) if _number(path, "incr") and path.exists()]
    if not logs:
        return 0
    with logs[-1].open("rb") as file:
        size = end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(end - _BLOCK_BYTES, 0))
            if kept := len(file.read(end - start).rstrip(b"\0")):
                return size - start - kept
            end = start
    return size


def cut_zeros(folder: Path) -> None:
    if count := zeros_at_end(folder):
        last = listed_files(folder)[-1]
        os.truncate(last, last.stat().st_size - count)
        log.warning("%s ended in %d zeros, as a log can after a power cut; they have been cut off", last, count)


def rebuild_manifest(folder: Path) -> bool:
    """From the files that are there, if they leave no doubt about what it said."""
    names = sorted((folder / LOG_FOLDER).glob(f"{RESTORED}*"), key=lambda path: _number(path, "incr"))
    bases = [path for path in names if _number(path, "base") or path.name == RESTORED]
    logs = [path for path in names if _number(path, "incr")]
    numbers = [_number(path, "incr") for path in logs]
    # Two bases are a rewrite cut short, where replaying the wrong logs would count them twice. A log is numbered no
    # lower than the base that it follows.
    if len(bases) != 1 or not logs or numbers[-1] - numbers[0] >= len(logs) or numbers[0] < _number(bases[0], "base"):
        return False
    lines = [f"file {bases[0].name} seq {_number(bases[0], 'base') or 1} type b\n"]
    lines += [f"file {path.name} seq {number} type i\n" for path, number in zip(logs, numbers, strict=True)]
    manifest_of(folder).write_text("".join(lines))
    return True


def _stored_files(folder: Path) -> list[Path]:
    found = sorted((folder / LOG_FOLDER).glob(f"{RESTORED}*"))
    return [path for path in found if (_NUMBERED.fullmatch(path.name) or path.name == RESTORED) and _is_filled(path)]


def _number(path: Path, kind: str) -> int:
    """0 for a file of another kind."""
    match = _NUMBERED.fullmatch(path.name)
    return int(match[1]) if match and match[2] == kind else 0


def _is_filled(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0
