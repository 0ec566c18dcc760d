"""A learned CountSketch, and the guards that keep it safe on matrices unlike those it learned from."""

import json
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sketch_core.learned.heavy_rows import matched_order
from sketch_core.learned.problem import Problem, as_choice
from sketch_core.learned.solution import Solution
from sketch_core.learned.solvers import ITERATIONS, SOLVERS, TOLERANCE, solve_with_best
from sketch_core.linear.embeddings import as_matrix, bucket_matrix, count_sketch, sparse_jl_sketch
from sketch_core.linear.one_sided import one_sided_factors
from sketch_core.results import Factors
from sketch_core.snapshot import Buffer, State, damaged, pack, unpack
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_count, as_flag

GUARDS = ("mixed", "check", "none")
# Limits for untrusted bytes, far above what training gives.
_MAX_VALUE = 1e30
_MAX_REPORT = 2**16


class LearnedSketch:
    """A CountSketch S for matrices with as many rows as those it learned from. Make one with `learn_sketch`.

    Row i of a matrix is added to row `buckets`[i] of its sketch, times `values`[i]. `report` says how it was learned
    and how well it did, and `landmarks` are the usual contents of its heavy rows. No call changes it, so threads can
    share one. Bad input raises `SketchError`.

    >>> from sketch_core import learn_sketch
    >>> a = np.outer(np.arange(1, 5), [3.0, 4.0])
    >>> learn_sketch([a], size=2, k=1).factor(a).singular_values.round(2), np.linalg.norm(a).round(2)
    (array([27.39]), np.float64(27.39))
    """

    def __init__(
        self, buckets: np.ndarray, values: np.ndarray, report: dict[str, Any], landmarks: np.ndarray | None = None
    ) -> None:
        self.buckets = buckets.astype(np.int32)
        self.values = values
        self.report = report
        # Typical contents of the heavy rows, which are alone in the first buckets.
        self._landmarks = np.empty((0, report["shape"][1])) if landmarks is None else landmarks

    @property
    def matrix(self) -> sp.csc_array:
        """S: size × n, with at most one non-zero in each column."""
        return bucket_matrix(self.buckets, self.values, self.report["size"])

    def factor(self, a: Any, k: int | None = None, guard: str = "mixed") -> Factors:
        """The rank-`k` factors of the (n, d) matrix `a`, with their true `residual`. By default k is the one it
        learned.

        The `guard` "mixed" stacks a random CountSketch under S, and is never worse than either. "check" factors with
        each and keeps the better. "none" trusts S.
        """
        guard = as_choice(guard, GUARDS, "guard")
        a = as_matrix(a, "a", len(self.buckets))
        learned = self.matrix
        most = min(self.report["size"], *a.shape)
        k = min(self.report["k"], most) if k is None else as_count(k, "k", 1, most)
        random = count_sketch(self.report["size"], a.shape[0], self._guard_rng())
        sketches = {"mixed": [sp.vstack([learned, random])], "check": [learned, random], "none": [learned]}[guard]
        # With A at hand the residuals come exactly, so the check needs no further sketch to estimate them.
        return min((one_sided_factors(a, sketch, k) for sketch in sketches), key=lambda found: found.residual or 0)

    def solve(
        self,
        a: Any,
        b: Any,
        constraint: str | None = None,
        radius: float | None = None,
        solver: str = "auto",
        guard: bool = True,
        iterations: int = ITERATIONS,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        """Minimise ‖a·x − b‖. Check the result's `converged`.

        - `a`, `b`, `constraint`, `radius`, `solver`, `iterations`, `tolerance`: as in `sketch_core.learned.solve`.
        - `guard`: leave S where it distorts a too much, and pick step lengths that cannot diverge. Without it, S is
          used with unit steps, as in the published iterations.
        """
        guard = as_flag(guard, "guard")
        height = len(self.buckets)
        problem = Problem(a, b, height, constraint, radius)
        sketches = {"learned": self.matrix}
        # Comparing sketches of a large matrix takes longer than "auto" needs to solve without any.
        if guard and (problem.is_small or as_choice(solver, SOLVERS, "solver") != "auto"):
            width = problem.shape[0]
            if len(self._landmarks) and self._landmarks.shape[1] == width:
                sketches["matched"] = self.matched(a)
            sketches["random"] = sparse_jl_sketch(max(self.report["size"], 8 * width), height, self._guard_rng())
        return solve_with_best(problem, sketches, solver, None if guard else 1, iterations, tolerance)

    def matched(self, a: Any) -> sp.csc_array:
        """S for a matrix `a` whose rows may have been reordered: those most like the heavy rows take their buckets."""
        a = as_matrix(a, "a", len(self.buckets))
        heavy = np.flatnonzero(self.buckets < len(self._landmarks))
        order = matched_order(a, self._landmarks[self.buckets[heavy]], heavy, self._guard_rng())
        return self.matrix[:, order]

    def to_bytes(self) -> bytes:
        """For `LearnedSketch.from_bytes`."""
        arrays = {"buckets": self.buckets, "values": self.values, "landmarks": self._landmarks}
        return pack(State({"operator": "countsketch", "report": self.report}, arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    @classmethod
    def from_bytes(cls, data: Buffer) -> Self:
        """The operator that `to_bytes` saved as `data`. The bytes need not be trusted: faulty ones raise
        `SnapshotError`.
        """
        state = unpack(data)
        if state.fields.get("operator") != "countsketch":
            raise damaged("these bytes are not a learned sketch")
        buckets = state.array("buckets", np.int32, [None])
        landmarks = state.array("landmarks", np.float64, [None] * 2)
        values = state.array("values", np.float64, buckets.shape)
        report = state.part("report")
        size = report.integer("size", 1, len(buckets))
        report.integer("k", 1, size)
        report.integer("seed")
        report.number("learned_error", 0)
        report.number("random_error", 0)
        shape = [len(buckets), landmarks.shape[1]]
        if repr(report.fields.get("shape")) != repr(shape) or not 1 <= shape[1] <= MAX_EXTENT:
            raise damaged("the report's shape does not fit the arrays")
        if not isinstance(report.fields.get("method"), str) or not _is_small_json(report.fields):
            raise damaged("the report is malformed")
        if buckets.min() < 0 or buckets.max() >= size or np.abs(values).max() > _MAX_VALUE:
            raise damaged("the buckets or values are out of range")
        if len(landmarks) > size or (np.bincount(buckets, minlength=size)[: len(landmarks)] != 1).any():
            raise damaged("each heavy row must have a bucket to itself")
        return cls(buckets, values, report.fields, landmarks)

    def _guard_rng(self) -> np.random.Generator:
        return np.random.default_rng([self.report["seed"], 1])

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={self.report[name]!r}" for name in ("method", "shape", "size", "k"))
        return f"LearnedSketch({shown})"


def _is_small_json(report: dict[str, Any]) -> bool:
    try:
        text = json.dumps(report, allow_nan=False, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        return False
    return len(text) <= _MAX_REPORT and text.count(b"[") + text.count(b"{") <= 32
