"""What a solver returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of minimising ‖Ax − b‖. Only where `converged` is true is `x` the minimiser.

    - `x`: (d,) or (d, m), as b is: the last iterate if it converged, else the best one. It meets the constraint.
    - `converged`: whether a test of optimality that does not rely on the sketch passed.
    - `diverged`: whether the iterates ran away, because the sketch distorts A too much.
    - `iterations`: how many were made.
    - `residual`: ‖Ax − b‖.
    - `history`: (iterations + 1,), the residual at x = 0, and after each iteration.
    - `sketch`: which was chosen: "learned", "matched" (learned, with its heavy rows found anew), "random" or "given".
    - `bypassed`: whether the solver "auto" finished without that sketch, because it was poor or aᵀa was faster.
    """

    x: np.ndarray
    converged: bool
    diverged: bool
    iterations: int
    residual: float
    history: np.ndarray
    sketch: str
    bypassed: bool = False
