"""A text as a stream of words, and as the pairs of them that stand close together."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.detection import detect
from sketchd.formats.notes import Notes
from sketchd.formats.sources import ReadOptions
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import Text
from sketchd.words.pairs import Pairs
from sketchd.words.tokens import Tokenizer, unspaced_share

# The pairs of so many characters take about 1 MB, and are still enough to spread the cost of a call.
_CHUNK_CHARACTERS = 2**16
# Past this many distinct words the rarer half is forgotten, which can only matter to words far too rare to be kept.
_MAX_DISTINCT = 4_000_000
_SAMPLED_WORDS = 50_000
# Beyond, a count that every distance divides would take as many bits as a fraction.
_WHOLE_WINDOW = 22
_LAST_SPACE = re.compile(r".*\s", re.DOTALL)
_SEGMENT = "split it into words first, with a segmenter for its language, and give --tokenized"


class Corpus:
    """Can be read any number of times. `progress` is told how many more words have been read.

    With a `column`, the file is a table, and each cell of that column is a line. With `by_line`, no window reaches past
    the end of a line.
    """

    def __init__(
        self,
        source: Path | Content,
        encoding: str | None = None,
        progress: Callable[[int], Any] = int,
        *,
        tokenizer: Tokenizer | None = None,
        column: str | None = None,
        by_line: bool = False,
    ) -> None:
        content = source if isinstance(source, Content) else files.one_file(source, Notes())
        self._name = content.name
        self._tokenizer = tokenizer or Tokenizer()
        self._by_line = by_line or column is not None
        self._progress = progress
        self._chunks = _plain(content, encoding) if column is None else _cells(content, encoding, column)
        self.notes = tuple(content.notes)
        """What the user may want to know about how the text was read."""
        if not self._tokenizer.is_tokenized:
            self._check_spacing()

    def passages(self) -> Iterator[list[list[str]]]:
        """A chunk of words at a time, cut wherever windows must stop. The first passage goes on from the last chunk."""
        for chunk in self._chunks():
            passages = [self._tokenizer.words(line) for line in (chunk.split("\n") if self._by_line else [chunk])]
            yield passages
            self._progress(sum(map(len, passages)))

    def words(self) -> Iterator[list[str]]:
        """A chunk at a time."""
        return (list(itertools.chain.from_iterable(passages)) for passages in self.passages())

    def vocabulary(self, most: int, min_count: int) -> list[str]:
        """The commonest words, commonest first."""
        counts: Counter[str] = Counter()
        for words in self.words():
            counts.update(words)
            if len(counts) > max(_MAX_DISTINCT, 4 * most):
                counts = Counter(dict(counts.most_common(len(counts) // 2)))
        return [word for word, count in counts.most_common(most) if count >= min_count]

    def cooccurrences(self, vocabulary: Sequence[str], window: int) -> Iterator[Pairs]:
        """As updates for any sketch: each pair adds 1 / distance, both ways."""
        for first, second, amounts in self.pairs(vocabulary, window):
            yield np.r_[first, second], np.r_[second, first], np.tile(amounts / unit_count(window), 2)

    def pairs(self, vocabulary: Sequence[str], window: int) -> Iterator[Pairs]:
        """Each pair of words up to `window` apart adds `unit_count(window)` / distance."""
        index = {word: at for at, word in enumerate(vocabulary)}
        # The last words of the chunk before: their ids, and their passages' numbers.
        ids = numbers = np.full(window, -1, np.int32)
        for passages in self.passages():
            found = map(index.get, itertools.chain.from_iterable(passages), itertools.repeat(-1))
            ids = np.concatenate([ids[-window:], np.fromiter(found, np.int32)])
            numbers = np.concatenate([numbers[-window:], np.repeat(np.arange(len(passages)), list(map(len, passages)))])
            parts = []
            for gap in range(1, window + 1):
                before = slice(window - gap, len(ids) - gap)
                known = (ids[before] >= 0) & (ids[window:] >= 0) & (numbers[before] == numbers[window:])
                left = ids[before][known]
                right = ids[window:][known]
                weight = np.full(len(left), unit_count(window) / gap)
                parts.append((left, right, weight))
            i, j, delta = map(np.concatenate, zip(*parts, strict=True))
            yield i, j, delta
            numbers -= len(passages) - 1

    def _check_spacing(self) -> None:
        chunks = itertools.islice(self._chunks(), 16)
        words = itertools.chain.from_iterable(map(self._tokenizer.words, chunks))
        share = unspaced_share(list(itertools.islice(words, _SAMPLED_WORDS)))
        if share > 0.5:
            raise InvalidInput(f"has no spaces between its words; {_SEGMENT}", self._name)
        if share > 0.05:
            self.notes += (
                f"{share:.0%} of {self._name} has no spaces between its words; to use that part, {_SEGMENT}",
            )


def unit_count(window: int) -> int:
    """What two neighbours add. PMI does not depend on it, and whole counts take a third of the memory of fractions."""
    return math.lcm(*range(1, min(window, _WHOLE_WINDOW) + 1))


Chunks = Callable[[], Iterator[str]]


def _plain(content: Content, encoding: str | None) -> Chunks:
    if detect(content, ReadOptions(encoding=encoding)) in ("parquet", "arrow", "xlsx"):
        raise InvalidInput("is a table; name its column of text with --column", content.name)
    text = Text(content, encoding)

    def chunks() -> Iterator[str]:
        with text.open() as stream:
            rest = ""
            while chunk := stream.read(_CHUNK_CHARACTERS):
                if "\0" in chunk:
                    raise InvalidInput("holds NUL characters; if it is UTF-16, say so with --encoding", text.name)
                spaced = _LAST_SPACE.match(chunk)
                cut = spaced.end() if spaced else len(chunk)
                yield rest + chunk[:cut]
                rest = chunk[cut:]
            yield rest

    return chunks


def _cells(content: Content, encoding: str | None, column: str) -> Chunks:
    import pyarrow as pa

    header = None if column.isdecimal() else True
    table = files.open_table(content, ReadOptions(encoding=encoding, columns=column, header=header))
    if table is None:
        raise InvalidInput("must be a table, for --column", content.name)
    chosen = table.choose(column, "--column")

    def chunks() -> Iterator[str]:
        for block in table.blocks(chosen, chosen):
            for cells in block.columns:
                try:
                    lines = cells.cast(pa.large_string()).drop_null().to_pylist()
                except pa.ArrowException:
                    raise InvalidInput(f"must hold text, not {cells.type}", "--column") from None
                step = max(1, _CHUNK_CHARACTERS * len(lines) // max(cells.nbytes, 1))
                for start in range(0, len(lines), step):
                    yield "".join(line.replace("\n", " ") + "\n" for line in lines[start : start + step])

    return chunks
