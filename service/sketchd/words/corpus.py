"""A text file as a stream of words, and as (i, j, Δ) updates of their co-occurrence counts."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sketchd.errors import InvalidInput

_WORD = re.compile(r"[^\W\d_]+(?:'[^\W\d_]+)*")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh91AY": bz2.open}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_CHUNK_CHARACTERS = 2**18
# Past this many distinct words the rarer half is forgotten, which can only matter to words far too rare to be kept.
_MAX_DISTINCT = 4_000_000

Updates = tuple[np.ndarray, np.ndarray, np.ndarray]


class Corpus:
    """Can be read any number of times. `progress` is told how many more bytes of the file have been read."""

    def __init__(self, path: Path, encoding: str | None = None, progress: Callable[[int], Any] = int) -> None:
        self._path, self._encoding, self._progress = path, encoding, progress

    def words(self) -> Iterator[list[str]]:
        """Runs of letters, in lower case, a chunk at a time."""
        with self._path.open("rb") as raw:
            head = raw.peek(8)
            plain = next((opener(raw) for magic, opener in _OPENERS.items() if head.startswith(magic)), raw)
            line, done, rest = 1, 0, ""
            try:
                head = plain.peek(4)
                encoding = self._encoding or next((e for mark, e in _MARKS.items() if head.startswith(mark)), "utf-8")
                text = io.TextIOWrapper(plain, encoding)
                while chunk := text.read(_CHUNK_CHARACTERS):
                    if "\0" in chunk:
                        raise InvalidInput(
                            "holds NUL characters; if it is UTF-16, say so with --encoding", str(self._path)
                        )
                    cut = max(chunk.rfind(" "), chunk.rfind("\n")) + 1 or len(chunk)
                    yield _tokens(rest + chunk[:cut])
                    line, rest = line + chunk.count("\n"), chunk[cut:]
                    self._progress(raw.tell() - done)
                    done = raw.tell()
            except UnicodeError:
                cause = f"is not {encoding} text; give its encoding, as in --encoding cp1252"
                raise InvalidInput(cause, f"{self._path}, at or after line {line}") from None
            except LookupError:
                raise InvalidInput(f"{self._encoding!r} is not a known text encoding", "--encoding") from None
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise InvalidInput(f"does not decompress: {error}", str(self._path)) from None
            yield _tokens(rest)

    def vocabulary(self, most: int, min_count: int) -> list[str]:
        """The commonest words, commonest first."""
        counts: Counter[str] = Counter()
        for words in self.words():
            counts.update(words)
            if len(counts) > max(_MAX_DISTINCT, 4 * most):
                counts = Counter(dict(counts.most_common(len(counts) // 2)))
        return [word for word, count in counts.most_common(most) if count >= min_count]

    def cooccurrences(self, vocabulary: Sequence[str], window: int) -> Iterator[Updates]:
        """Each pair of words up to `window` apart adds 1 / distance, both ways."""
        index, earlier = {word: at for at, word in enumerate(vocabulary)}, np.full(window, -1)
        for words in self.words():
            ids = np.concatenate([earlier, np.array([index.get(word, -1) for word in words], np.int64)])
            parts = []
            for gap in range(1, window + 1):
                left, right = ids[window - gap : len(ids) - gap], ids[window:]
                known = (left >= 0) & (right >= 0)
                left, right, weight = left[known], right[known], np.full(known.sum(), 1 / gap)
                parts += [(left, right, weight), (right, left, weight)]
            i, j, delta = map(np.concatenate, zip(*parts, strict=True))
            yield i, j, delta
            earlier = ids[-window:]


def normalized(text: str) -> str:
    return unicodedata.normalize("NFC", text).lower().replace("’", "'")


def _tokens(text: str) -> list[str]:
    return _WORD.findall(normalized(text))
