"""Machine code on disk, in place of numba's own cache.

That one raises on a damaged file or a full disk, and its stamp covers only a loop's own file, although the machine code
holds loops and constants from others. Here each signature of a loop has one file, and there is no index. The file
starts with a digest of its content and of all that the code was made from. So a file that is cut short, garbled or
outdated fails one and the same test before any of it is used, and the loop is compiled and stored again.

Neither a path nor a time goes into the digest: the files stay valid when they are copied with the package. A wheel
ships such files, which are only ever read; see `shipping`.
"""

import ast
import contextlib
import functools
import hashlib
import logging
import pickle
import re
import secrets
import sys
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from sketch_core.jit.targets import Target

# Inside the package. Not `__pycache__`, which tools that slim an image delete.
SHIPPED_FOLDER = "machine_code"
# Parsing whole files would slow each start. A test makes sure that this finds all the library's imports.
_IMPORT = r"^ *((?:from {0}[\w.]* import (?:\([^)]*\)|.*)|import {0}\b.*))"
_DIGEST_BYTES = hashlib.sha256().digest_size
_CONFIG: Any = numba.config


class LoopCache(caching.NullCache):
    """What a numba dispatcher asks before it compiles `function`, and tells afterwards."""

    def __init__(self, function: Any) -> None:
        self._function = function
        # Now, and not at the first call: by then an upgrade may have replaced the files that this process has read.
        # Neither source that cannot be read nor the values in a closure have a stamp.
        self._stamp = None if function.__closure__ else _stamp(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for target in Target.of(target_context.codegen()).runnable():
            if content := self.read(sig, target):
                # All that finished code needs. The context's `refresh` would import the rest of the compiler.
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(content))
        _announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        content = serialize.dumps(cres._reduce())
        for folder in self._cache_folders():
            with contextlib.suppress(OSError):
                self.write(folder, sig, Target.of(cres.codegen), content)
                return

    def read(self, signature: Any, target: Target) -> bytes | None:
        """The content of the first sound file: one that came with the package, or one from an earlier run."""
        name = self._name(signature, target)
        for folder in (*self._shipped_folders(), *self._cache_folders()):
            try:
                stored = folder.joinpath(name).read_bytes()
            except OSError:
                continue
            content = stored[_DIGEST_BYTES:]
            if stored[:_DIGEST_BYTES] == self._digest(name, content):
                return content
        return None

    def write(self, folder: Path, signature: Any, target: Target, content: bytes) -> None:
        name = self._name(signature, target)
        _replace(folder / name, self._digest(name, content) + content)

    def _shipped_folders(self) -> list[Traversable]:
        package = self._function.__module__.partition(".")[0]
        return [files(package) / SHIPPED_FOLDER] if self._stamp else []

    def _cache_folders(self) -> list[Path]:
        """Those that numba would use. One that cannot be written is still read."""
        if self._stamp is None:
            return []
        function = self._function
        preferred = caching.UserProvidedCacheLocator if _CONFIG.CACHE_DIR else caching.InTreeCacheLocator
        locators = preferred, caching.UserWideCacheLocator
        return [Path(locator(function, function.__code__.co_filename).get_cache_path()) for locator in locators]

    def _name(self, signature: Any, target: Target) -> str:
        module = self._function.__module__
        variant = repr((module, signature, target, sys.implementation.cache_tag))
        suffix = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return f"{module.rpartition('.')[2]}.{self._function.__qualname__}.{suffix}.nbc"

    def _digest(self, name: str, content: bytes) -> bytes:
        origin = self._stamp, name, self._function.__code__.co_firstlineno
        return hashlib.sha256(repr(origin).encode() + content).digest()


@functools.cache
def _announce_compiling() -> None:
    """Once for a process. Where logging is not configured, Python writes a warning to standard error."""
    logging.getLogger("sketch_core.jit").warning(
        "sketchd is compiling its numerical loops for this machine, which can take a minute. Later runs reuse them."
    )


def sources_of(module: str) -> set[str]:
    """The module, and all of its package that it imports, directly or not: whatever its loops can hold."""
    found = set()
    waiting = {module}
    while waiting:
        found.add(name := waiting.pop())
        waiting |= _read(name)[1] - found
    return found


@functools.cache
def _stamp(module: str) -> str | None:
    try:
        digests = [_read(name)[0] for name in sorted(sources_of(module))]
    except OSError:
        return None
    # Machine code calls into numba alone, whose version also settles LLVM's. It reaches NumPy only through numba, so
    # a wheel's code holds beside whichever NumPy is installed.
    return repr((numba.__version__, bool(_CONFIG.BOUNDSCHECK), digests))


@functools.cache
def _read(module: str) -> tuple[str, set[str]]:
    """The digest of a module's source, and the modules of its package that it imports."""
    file = _file_of(module)
    if file is None:
        raise FileNotFoundError(module)
    source = file.read_text(encoding="utf-8")
    imported = set()
    for line in re.findall(_IMPORT.format(module.partition(".")[0]), source, re.MULTILINE):
        match ast.parse(line).body[0]:
            case ast.ImportFrom(module=str(parent), names=names):
                members = (f"{parent}.{alias.name}" for alias in names)
                imported |= {member if _file_of(member) else parent for member in members}
            case ast.Import(names=names):
                imported |= {alias.name for alias in names}
    return hashlib.sha256(source.encode()).hexdigest(), imported


@functools.cache
def _file_of(module: str) -> Traversable | None:
    """Found without importing the module, and in a zip archive too."""
    package, *parts = module.split(".")
    if not hasattr(sys.modules.get(package), "__path__"):
        return None
    names = "/".join(parts) + ".py", "/".join([*parts, "__init__.py"])
    return next((file for file in map(files(package).joinpath, names) if file.is_file()), None)


def _replace(path: Path, content: bytes) -> None:
    """Other processes see the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
