"""What `push` notes about its files, kept with a sketch as the marks of batches that have no rows."""

import base64
import hashlib
import os
import textwrap
import warnings
import zlib
from collections.abc import Iterable

from sketch_core import SketchWarning
from sketchd.client import RemoteSketch
from sketchd.model.batches import Batch

# Within the server's limit on a mark.
_MARK_LETTERS = 1000


def path_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(os.path.abspath(name))).hexdigest()[:32]


class Memos:
    def __init__(self, sketch: RemoteSketch) -> None:
        self._sketch = sketch

    def read(self, names: Iterable[str]) -> dict[str, str]:
        """Those that are there."""
        texts = {}
        for name, mark in self._marks(names).items():
            digest, is_long, count = mark.partition(":")
            pages = [f"page:{digest}:{number}" for number in range(int(count or 0))]
            if len(found := self._marks(pages) if is_long else {}) == len(pages):
                packed = "".join(map(found.__getitem__, pages)) or mark
                texts[name] = zlib.decompress(base64.b64decode(packed)).decode()
        return texts

    def write(self, name: str, text: str, blank: Batch, key: str | None = None) -> None:
        """`blank` is a batch with no rows that the sketch takes. A long text goes in pages, before the mark of them."""
        mark = base64.b64encode(zlib.compress(text.encode())).decode()
        if len(mark) > _MARK_LETTERS:
            digest = hashlib.sha256(mark.encode()).hexdigest()[:32]
            pages = textwrap.wrap(mark, _MARK_LETTERS)
            for number, page in enumerate(pages):
                self._set(f"page:{digest}:{number}", page, blank, None)
            mark = f"{digest}:{len(pages)}"
        self._set(name, mark, blank, key)

    def _marks(self, names: Iterable[str]) -> dict[str, str]:
        return {name: found["mark"] for name, found in self._sketch.receipts(producers=names)["producers"].items()}

    def _set(self, name: str, mark: str, blank: Batch, key: str | None) -> None:
        last = self._sketch.receipts(producers=[name])["producers"].get(name, {"sequence": 0})
        if key or last.get("mark") != mark:
            with warnings.catch_warnings(action="ignore", category=SketchWarning):  # another push may be first
                self._sketch.push_piece(blank, name, last["sequence"] + 1, mark, key)
