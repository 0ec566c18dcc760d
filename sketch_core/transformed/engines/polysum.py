"""`method="polysum"`: f(A)B for f = |x|^p and a B fixed at creation, by Algorithm 3 of Liang et al.

Each entry of the product is Σ b_j·|y_j|^p for a row y, taken apart for the positive and the negative b_j. Every y_j is
copied `repeats` times, scaled by |b_j|^(1/p) and by a heavy-tailed Z with P(Z > t) = t⁻ᵖ, and fed to a CountSketch.
The number of copies above t is then about repeats·sum / tᵖ, so the one at rank repeats / 2 gives the sum. Large cells
are never missed, which is what a sample cannot promise; the price is thousands of counters for each entry.
"""

import math
from typing import Any, Self

import numpy as np

from sketch_core.errors import LimitError, SketchError
from sketch_core.jit.compiled import compiled, mix, salt_of
from sketch_core.linalg import completed_svd, numerical_rank, thin_svd, truncated_svd
from sketch_core.results import Estimate, Factors
from sketch_core.snapshot import State
from sketch_core.transformed.engines.engine import CellEngine, for_loops
from sketch_core.transformed.estimates.products import Estimator, some_lines
from sketch_core.transformed.estimates.transformed_cells import require_representable
from sketch_core.transformed.options import HEADER_BYTES, TransformedOptions
from sketch_core.transformed.storage.margins import MAX_VOLUME, lines_state, restore_lines
from sketch_core.transformed.transforms import Transform, parse_transform

# The CountSketch's rows, whose median is taken, and their width for each repeat. Part of the stored format.
DEPTH = 7
WIDTH_PER_REPEAT = 12
LEAST_REPEATS = 16
MOST_REPEATS = 512
MAX_QUERY_STEPS = 2 * 10**10
# A thousand roundings of a row's largest step.
_NOISE = 2.0**-42


@compiled(forceinline=True)
def _counter(code: np.uint64, line: int, width: int) -> tuple[int, float]:
    bits = mix(code + np.uint64(line + 1))
    at = int(((bits >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32))
    return line * width + at, 1.0 if bits & np.uint64(1) else -1.0


@compiled
def _add(
    counters: np.ndarray,
    peaks: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    delta: np.ndarray,
    roots: np.ndarray,
    p: float,
    salt: np.uint64,
) -> None:
    """`counters` is (n, 2m, DEPTH · width), and `roots` is (d, 2m): each sign's part of B, to the power 1/p."""
    width = counters.shape[2] // DEPTH
    repeats = width // WIDTH_PER_REPEAT
    for at in range(len(i)):
        for repeat in range(repeats):
            code = mix(np.uint64(j[at] * repeats + repeat) + salt)
            step = delta[at] * ((float(code >> np.uint64(32)) + 0.5) / 2.0**32) ** (-1 / p)
            peaks[i[at], 0] = max(peaks[i[at], 0], abs(step))
            for line in range(DEPTH):
                counter, sign = _counter(code, line, width)
                for part in range(roots.shape[1]):
                    counters[i[at], part, counter] += sign * step * roots[j[at], part]


@compiled
def _middle_copies(counters: np.ndarray, peaks: np.ndarray, roots: np.ndarray, salt: np.uint64) -> np.ndarray:
    """For each row and part, the magnitude of the copy at rank repeats / 2."""
    width = counters.shape[2] // DEPTH
    repeats = width // WIDTH_PER_REPEAT
    result = np.zeros(counters.shape[:2])
    votes = np.empty(DEPTH)
    for row in np.flatnonzero(peaks[:, 0]):
        for part in range(roots.shape[1]):
            largest = np.full(repeats // 2, _NOISE * peaks[row, 0])  # descending
            for column in np.flatnonzero(roots[:, part]):
                for repeat in range(repeats):
                    code = mix(np.uint64(column * repeats + repeat) + salt)
                    small = 0
                    for line in range(DEPTH):
                        counter, sign = _counter(code, line, width)
                        vote = sign * counters[row, part, counter]
                        small += abs(vote) <= largest[-1]
                        if small > DEPTH // 2:
                            break
                        _insert(votes[: line + 1], vote)
                    if small <= DEPTH // 2 and abs(votes[DEPTH // 2]) > largest[-1]:
                        _insert(largest, abs(votes[DEPTH // 2]))
            result[row, part] = largest[-1] if largest[-1] > _NOISE * peaks[row, 0] else 0.0
    return result


@compiled(forceinline=True)
def _insert(descending: np.ndarray, value: float) -> None:
    """In place of the last."""
    at = len(descending) - 1
    while at > 0 and descending[at - 1] < value:
        descending[at] = descending[at - 1]
        at -= 1
    descending[at] = value


def _bytes(spec: TransformedOptions, repeats: int) -> int:
    height, width = spec.matrix_shape()
    parts = 2 * len(spec.b[0]) if spec.b else 0
    # B is held as floats, and written as text in a snapshot.
    return HEADER_BYTES + 32 * width * parts + 8 * height * (1 + parts * DEPTH * WIDTH_PER_REPEAT * repeats)


class PolySum(CellEngine):
    def __init__(self, spec: TransformedOptions) -> None:
        super().__init__(spec)
        self.b = np.array(spec.b, float)
        self._p = spec.power
        self._salt = salt_of(spec.seed, 3)
        self._units = np.abs(self.b).max(axis=0)
        scaled = self.b / np.where(self._units > 0, self._units, 1)
        self._roots = np.hstack([np.maximum(scaled, 0), np.maximum(-scaled, 0)]) ** (1 / self._p)
        fitting = (spec.memory - _bytes(spec, 0)) // (_bytes(spec, 1) - _bytes(spec, 0))
        self._repeats = min(fitting, MOST_REPEATS) // 2 * 2
        self._counters = np.zeros(
            (spec.matrix_shape()[0], self._roots.shape[1], DEPTH * WIDTH_PER_REPEAT * self._repeats)
        )
        self._peaks = np.zeros((spec.matrix_shape()[0], 1))

    @classmethod
    def least_memory(cls, spec: TransformedOptions) -> int:
        return _bytes(spec, LEAST_REPEATS)

    @classmethod
    def max_volume(cls, spec: TransformedOptions) -> float:
        return MAX_VOLUME / (MOST_REPEATS * 2.0 ** (33 / spec.power))

    @property
    def nbytes(self) -> int:
        return self.b.nbytes + self._roots.nbytes + self._counters.nbytes + self._peaks.nbytes

    def least_volume(self) -> float:
        return float(max(self._counters.max(), -self._counters.min())) * (self.max_volume(self.spec) / MAX_VOLUME)

    def accuracy(self) -> dict[str, Any]:
        return {"exact": False}

    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        _add(self._counters, self._peaks, *for_loops(i, j, delta), self._roots, self._p, self._salt)

    def merge(self, other: Self) -> None:
        self._counters = self._counters + other._counters
        self._peaks = np.maximum(self._peaks, other._peaks)

    def estimator(self, f: Transform) -> Estimator:
        raise SketchError("the method polysum answers only product and factors; use auto for others", "query")

    def factors(self, k: int, f: Transform) -> Factors:
        """Of f(A)·B·B⁺, which is all of f(A) that it sees."""
        unit = np.abs(self.b).max() or 1
        span, weights, rotation = truncated_svd(self.b / unit, self.b.shape[1])
        left, values, right = thin_svd(self.product(None, f, True).value / unit @ rotation.T / weights)
        rank = numerical_rank(values, len(left))
        left, values, right = completed_svd(left[:, :rank], values[:rank], right[:rank] @ span.T, k)
        return Factors(values, right, left, exact=False)

    def product(self, b: np.ndarray | None, f: Transform, unbiased: bool, rows: np.ndarray | None = None) -> Estimate:
        """It is unbiased in any case."""
        if f != parse_transform(self.spec.f):
            raise SketchError(f"must be the spec's, {self.spec.f}, for the method polysum", "f")
        if b is not None and not np.array_equal(b, self.b):
            raise SketchError("must be the spec's, or left out, for the method polysum", "b")
        steps = np.count_nonzero(self._peaks) * np.count_nonzero(self._roots) * self._repeats * DEPTH
        if steps > MAX_QUERY_STEPS:
            raise LimitError(f"decoding would take {steps:.1e} steps, past the limit of {MAX_QUERY_STEPS:.0e}", "query")
        rank = self._repeats // 2
        with np.errstate(over="ignore", invalid="ignore"):
            # With rank − 1 in place of the paper's rank, the estimate is unbiased.
            sums = _middle_copies(self._counters, self._peaks, self._roots, self._salt) ** self._p
            positive, negative = np.hsplit(sums * ((rank - 1) / self._repeats), 2)
            value = (positive - negative) * self._units
            stderr = np.hypot(positive, negative) * self._units
        value = require_representable(value)
        stderr = require_representable(stderr / math.sqrt(rank - 2))
        return some_lines(Estimate(value, stderr), np.arange(len(value)) if rows is None else rows, is_unbiased=True)

    def state(self) -> State:
        counters = self._counters.reshape(len(self._peaks), -1)
        return State({}, lines_state("counters", counters) | lines_state("peaks", self._peaks))

    def restore(self, state: State) -> None:
        restore_lines(state, "counters", self._counters.reshape(len(self._peaks), -1))
        restore_lines(state, "peaks", self._peaks)
