"""Folders and zip archives, whose files are the parts of one table."""

import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import BinaryIO

from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.notes import Notes, counted
from sketchd.formats.registry import SUFFIXES
from sketchd.formats.unpacking.content import Content, unpacking

# Each file is opened for its header, so a path that was given by mistake should fail soon.
MAX_FILES = 100_000
# Each member's reader goes through the archive's directory again.
MAX_MEMBERS = 1000
_DOCUMENTS = re.compile(r"(readme|licen[cs]e|notice|changelog)\b.*|.*\.(md|pdf|html?|names|info|crc|png|jpe?g)")


def of_path(path: Path, notes: Notes) -> list[Content]:
    if not path.is_dir():
        return [Content.of_path(path, notes)]
    names = []
    for file in path.rglob("*"):
        if file.is_file():
            names.append(file.relative_to(path).as_posix())
        if len(names) > MAX_FILES:
            raise TooLarge(f"holds more than the limit of {MAX_FILES:,} files", str(path))
    return [
        Content.of_path(path / name, notes) for name in _data_files(names, str(path), notes) if _has_bytes(path / name)
    ]


def of_zip(content: Content) -> list[Content]:
    with _archive(content) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
    if len(sizes) > MAX_MEMBERS:
        raise TooLarge(f"holds more than the limit of {MAX_MEMBERS:,} files; unpack it first", content.name)
    names = _data_files([name for name, size in sizes.items() if size], content.name, content.notes)
    if content.limit is not None and sum(sizes[name] for name in names) > content.limit:
        raise TooLarge(f"unpacks to more than the limit of {content.limit:,} bytes", content.name)
    return [_member(content, name, content.limit and content.limit // len(names)) for name in names]


def member_names(content: Content) -> list[str]:
    with _archive(content) as archive:
        return archive.namelist()


@contextlib.contextmanager
def _archive(content: Content) -> Iterator[zipfile.ZipFile]:
    with content.seekable() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
            raise Malformed(f"is not a whole zip archive, xlsx or npz file: {error}", content.name) from None
        yield archive


def _member(content: Content, name: str, limit: int | None) -> Content:
    """`limit` is for a member that is itself compressed."""
    place = f"{content.name}/{name}"

    @contextlib.contextmanager
    def open_raw() -> Iterator[BinaryIO]:
        with _archive(content) as archive:
            try:
                member = archive.open(name)
            except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:  # such as for want of a password
                raise Malformed(f"cannot be unpacked: {str(error)[-100:]}", place) from None
            yield unpacking(member, content.limit, place)

    return Content(place, open_raw, limit, content.notes)


def _has_bytes(file: Path) -> bool:
    return file.stat().st_size > 0


def _data_files(names: list[str], place: str, notes: Notes) -> list[str]:
    """In the order of their names, with numbers by value. Hidden files and markers such as _SUCCESS are no data."""
    shown = [name for name in names if not any(part[0] in "._" for part in PurePath(name).parts)]
    data = [name for name in shown if not _DOCUMENTS.fullmatch(PurePath(name).name.lower())]
    data = [name for name in data if SUFFIXES.keys() & set(name.lower().split(".")[1:])] or data
    if not data:
        raise InvalidInput("holds no data files", place)
    if left_out := sorted(set(shown) - set(data)):
        example = f"such as {left_out[0]}; to read one, give its own path"
        notes.say("files", f"{place}: {counted(len(left_out), 'file')} left out as no part of the table, {example}")
    return sorted(data, key=lambda name: re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name))
