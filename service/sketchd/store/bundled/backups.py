"""A backup is a zip archive of the bundled Redis's content at one moment, as an RDB file, and of the keys file."""

import contextlib
import os
import shutil
import socket
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sketchd.errors import Conflict, InvalidInput, Unavailable
from sketchd.store.bundled import logfiles
from sketchd.store.bundled.server import SOCKET, EmbeddedRedis, locked

_CONTENT = "content.rdb"
_KEYS = "keys.json"
_PIECE_BYTES = 2**20
# Redis starts no dump while it is rewriting its log.
_WAIT_SECONDS = 120


def back_up(folder: Path, keys_file: Path, to: Path) -> None:
    """From the running server, or else from one that is started for it."""
    if not logfiles.has_data(folder):
        raise InvalidInput(f"{folder} holds no data of a bundled Redis", "--data-dir")
    with contextlib.ExitStack() as stack:
        connection = stack.enter_context(socket.socket(socket.AF_UNIX))
        try:
            connection.connect(_socket_path(folder))
        except (FileNotFoundError, ConnectionRefusedError):
            stack.enter_context(EmbeddedRedis(folder))
            connection.connect(_socket_path(folder))
        connection.settimeout(_WAIT_SECONDS)
        archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(_private_file(to)), "w"))
        with archive.open(_private_member(_CONTENT), "w", force_zip64=True) as member:
            for piece in _content(connection):
                member.write(piece)
        if keys_file.exists():
            archive.writestr(_private_member(_KEYS), keys_file.read_bytes())


def restore(source: Path, folder: Path, keys_file: Path) -> None:
    """Into a folder that holds no data."""
    with locked(folder):
        if logfiles.has_data(folder):
            raise Conflict(f"{folder} holds data; restore into a new folder, or move this one away", "--data-dir")
        try:
            with zipfile.ZipFile(source) as archive:
                keys = archive.read(_KEYS) if _KEYS in archive.namelist() else None
                if keys is not None and keys_file.exists() and keys_file.read_bytes() != keys:
                    raise Conflict(f"{keys_file} exists, and differs from the backup's; move it away", "--keys-file")
                with archive.open(_CONTENT) as member, _private_file(folder / logfiles.RESTORED) as file:
                    shutil.copyfileobj(member, file, _PIECE_BYTES)
                    if keys is not None:  # before the content is in place, which must never be served without them
                        with _private_file(keys_file) as keys_copy:
                            keys_copy.write(keys)
        except (zipfile.BadZipFile, KeyError, EOFError, zlib.error) as error:
            raise InvalidInput(f"is not a whole backup: {error}", str(source)) from None


def _socket_path(folder: Path) -> str:
    """The folder has a link to it, where its own path is too long for one."""
    path = folder / SOCKET
    return str(path.readlink() if path.is_symlink() else path)


def _content(connection: socket.socket) -> Iterator[bytes]:
    """Asks as a new replica would. Redis then needs no room on its disk, and ends the file with a random mark."""
    with connection.makefile("rb") as replies:
        for command in (b"REPLCONF capa eof rdb-only 1\r\n", b"SYNC\r\n"):  # SYNC is refused while a reply is unsent
            connection.sendall(command)
            line = replies.readline()
        while line == b"\n":
            line = replies.readline()
        if not line.startswith(b"$EOF:"):
            raise Unavailable(f"Redis did not send its content: {line.decode(errors='replace').strip()}")
        mark = line[len(b"$EOF:") :].strip()
        held = b""
        while not held.endswith(mark):
            if not (more := replies.read1(_PIECE_BYTES)):
                raise Unavailable("Redis ended before the backup was whole")
            held += more
            yield held[: -len(mark)]
            held = held[-len(mark) :]


def _private_member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o100600 << 16
    return member


@contextlib.contextmanager
def _private_file(path: Path) -> Iterator[IO[bytes]]:
    """It appears whole or not at all, and only its owner can read it."""
    partial = path.with_name(f"{path.name}.partial")
    partial.unlink(missing_ok=True)
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
