"""Rank-k factors from the sketches alone (Li et al., Algorithm 2).

A is fitted as Q·Z·P, where Q spans the columns of ARᵀ and P the rows of SA. Z solves a least-squares problem on
VAWᵀ. SA and ARᵀ also tell what S and R see of A, so S is stacked on V, and R on W: the extra equations cost no
memory, and part heavy rows that collide in V.
"""

import numpy as np
import scipy.sparse as sp

from sketch_core.linalg import completed_svd, thin_svd
from sketch_core.linear.embeddings import magnitude
from sketch_core.linear.hashing import CHECK, CORE, RANGE, Axis
from sketch_core.linear.one_sided import row_basis
from sketch_core.results import Factors

# A direction that the sketch all but loses is left out, as fitting it would magnify noise.
_WEAKEST_DIRECTION = 1e-6


def two_sided_factors(sums: dict[str, np.ndarray], down: Axis, across: Axis, k: int) -> Factors:
    scale = max(magnitude(table) for table in sums.values())
    rows, columns, core, check = (sums[name] / scale for name in ("rows", "columns", "core", "check"))
    v, w = down.matrix(CORE), across.matrix(CORE)
    s, r = down.matrix(RANGE), across.matrix(RANGE)
    seen = np.block([[core, v @ columns], [(w @ rows.T).T, s @ columns]])
    left_basis = row_basis(columns.T)
    right_basis = row_basis(rows)
    fit = _solver(sp.vstack([v, s]), left_basis) @ seen @ _solver(sp.vstack([w, r]), right_basis).T
    left, values, right = thin_svd(fit)
    left, values, right = completed_svd(left_basis.T @ left[:, :k], values, right[:k] @ right_basis, k)
    missed = check - (down.matrix(CHECK) @ left * values) @ (across.matrix(CHECK) @ right.T).T
    return Factors(values * scale, right, left, residual=float(np.linalg.norm(missed)) * scale)


def _solver(sketch: sp.sparray, basis: np.ndarray) -> np.ndarray:
    """From ``sketch @ x`` to the coordinates of x in `basis`. Fuller buckets are noisier, and count for less."""
    lengths = np.sqrt(sketch.power(2).sum(axis=1))
    trust = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > _WEAKEST_DIRECTION)
    return np.linalg.pinv(sketch @ basis.T * trust[:, None], _WEAKEST_DIRECTION) * trust
