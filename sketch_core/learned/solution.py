"""What a solver returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of minimising ‖Ax − b‖. Only where `converged` is true is `x` the minimiser."""

    x: np.ndarray
    """(d,) or (d, m), as b is: the last iterate if it converged, else the best one. It meets the constraint."""
    converged: bool
    """Whether a test of optimality that does not rely on the sketch passed."""
    diverged: bool
    """Whether the iterates ran away, because the sketch distorts A too much."""
    iterations: int
    residual: float
    """‖Ax − b‖."""
    history: np.ndarray
    """(iterations + 1,): the residual at x = 0, and after each iteration."""
    sketch: str
    """Which was used: "learned", "matched" (learned, with its heavy rows found anew), "random" or "given"."""
