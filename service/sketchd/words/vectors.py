"""Word vectors, and the text formats of word2vec and GloVe."""

import contextlib
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sketch_core import Factors
from sketch_core.errors import quoted
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.notes import Notes
from sketchd.formats.unpacking.text import Text
from sketchd.words.tokens import Tokenizer

_SPACES = re.compile(r"[ \t]+")


@dataclass(frozen=True, eq=False)
class WordVectors:
    words: list[str]
    vectors: np.ndarray

    @classmethod
    def of_factors(cls, words: list[str], factors: Factors) -> "WordVectors":
        assert factors.left is not None
        return cls(words, factors.left * np.sqrt(factors.singular_values))

    @classmethod
    def load(cls, path: Path, encoding: str | None = None, note: Callable[[str], Any] = str) -> "WordVectors":
        """Each line is a word and its numbers. word2vec starts with a line `count width`, and GloVe does not."""
        text = Text(files.one_file(path, Notes(note)), encoding)
        lines = ((number, line.rstrip()) for number, line in enumerate(text.lines(), 1) if not line.isspace())
        first = list(itertools.islice(lines, 2))
        if not first:
            raise InvalidInput("is empty", text.name)
        width = len(_SPACES.split(first[-1][1])) - 1
        header = re.fullmatch(r"\s*([0-9]{1,18})\s+([0-9]{1,9})", first[0][1])
        if header and (width != 1 or header[2] == "1"):
            width = int(header[2])
            first = first[1:]
        else:
            header = None
            width = len(_SPACES.split(first[0][1])) - 1
        words = []
        vectors = []
        for number, line in itertools.chain(first, lines):
            # From the right, since some published files have words with spaces in them.
            word, *values = line.replace("\t", " ").rsplit(" ", width) if "  " not in line else line.rsplit(None, width)
            words.append(word)
            vectors.append(_vector(values, width, f"{text.name}, line {number}"))
        if header and len(words) != int(header[1]):
            raise InvalidInput(f"promises {header[1]} words, but has {len(words)}", text.name)
        return cls(words, np.array(vectors))

    def save(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="\n") as file:
            print(*self.vectors.shape, file=file)
            numbers = " %.6g" * self.vectors.shape[1]
            for word, vector in zip(self.words, self.vectors, strict=True):
                file.write(f"{word}{numbers % tuple(vector.tolist())}\n")

    def neighbours(self, word: str, count: int = 10) -> list[tuple[str, float]]:
        """The nearest other words, with their cosines."""
        spellings = word, Tokenizer(keeps_case=True).normalized(word), Tokenizer().normalized(word), word.lower()
        known = next((spelling for spelling in spellings if spelling in self.words), None)
        if known is None:
            raise InvalidInput(f"{quoted(word)} is not among the {len(self.words):,} words", "word")
        own = self.words.index(known)
        norms = np.linalg.norm(self.vectors, axis=1)
        cosines = self.vectors @ self.vectors[own] / np.maximum(norms * norms[own], 1e-300)
        return [(self.words[at], float(cosines[at])) for at in np.argsort(-cosines)[: count + 1] if at != own][:count]


def _vector(values: list[str], width: int, place: str) -> np.ndarray:
    with contextlib.suppress(ValueError):
        vector = np.array(values, float)
        if 0 < len(vector) == width and np.isfinite(vector).all():
            return vector
    raise InvalidInput(f"must be a word and {width or 'its'} finite numbers, as in word2vec or GloVe text", place)
