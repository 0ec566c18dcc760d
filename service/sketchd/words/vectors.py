"""Word vectors, and the word2vec text format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sketch_core import Factors
from sketch_core.errors import quoted
from sketchd.errors import InvalidInput
from sketchd.words.corpus import normalized

# The paper's weights let the ten commonest words drown all others, which suits its error measure but not neighbours.
PMI_FOR_WORDS = {"name": "pmi", "weighted": False, "smoothing": 0.75}


@dataclass(frozen=True, eq=False)
class WordVectors:
    words: list[str]
    vectors: np.ndarray

    @classmethod
    def of_factors(cls, words: list[str], factors: Factors) -> "WordVectors":
        assert factors.left is not None
        return cls(words, factors.left * np.sqrt(factors.singular_values))

    @classmethod
    def load(cls, path: Path) -> "WordVectors":
        words, vectors, number = [], [], 1
        try:
            with path.open(encoding="utf-8-sig") as lines:
                count, width = map(int, next(lines, "").split())
                for line in lines:
                    number += 1
                    if line.strip():
                        word, *values = line.rstrip().split(" ")
                        words.append(word)
                        vectors.append(np.array(values, float).reshape(width))
        except ValueError:
            cause = "is not word2vec text: a line `count width`, then a word and its numbers on each line"
            raise InvalidInput(cause, f"{path}, line {number}") from None
        if len(words) != count:
            raise InvalidInput(f"promises {count} words, but has {len(words)}", str(path))
        return cls(words, np.array(vectors))

    def save(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="\n") as file:
            print(*self.vectors.shape, file=file)
            for word, vector in zip(self.words, self.vectors.tolist(), strict=True):
                print(word, *(f"{value:.6g}" for value in vector), file=file)

    def neighbours(self, word: str, count: int = 10) -> list[tuple[str, float]]:
        """The nearest other words, with their cosines."""
        known = word if word in self.words else normalized(word)
        if known not in self.words:
            raise InvalidInput(f"{quoted(word)} is not among the {len(self.words):,} words", "word")
        own, norms = self.words.index(known), np.linalg.norm(self.vectors, axis=1)
        cosines = self.vectors @ self.vectors[own] / np.maximum(norms * norms[own], 1e-300)
        return [(self.words[at], float(cosines[at])) for at in np.argsort(-cosines)[: count + 1] if at != own][:count]
