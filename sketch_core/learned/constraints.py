"""The balls that a solution may be held to, each with the small problem min ‖Mx − c‖ over it."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from sketch_core import allowance
from sketch_core.linalg import descending_eigh, thin_svd

# The outer iteration goes on from an inexact answer, so this one need not converge.
_SPLITTING_STEPS = 300
# Guessing the signs mostly settles within 20 rounds. So many take about as long as the sure method.
_SIGN_ROUNDS = 60


class Ball(Protocol):
    radius: float

    def norm(self, x: np.ndarray) -> float: ...

    def dual_norm(self, gradient: np.ndarray) -> float: ...

    def nearest(self, root: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The x in the ball that minimises ‖root·x − target‖. `start` is in the ball."""


class L1Ball:
    def __init__(self, radius: float) -> None:
        self.radius = radius

    def norm(self, x: np.ndarray) -> float:
        return float(np.abs(x).sum())

    def dual_norm(self, gradient: np.ndarray) -> float:
        return float(np.abs(gradient).max())

    def nearest(self, root: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
        found = self._by_signs(root, target, start)
        return self._by_corners(root, target, start) if found is None else found

    def _by_signs(self, root: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """Guess the signs of x, solve on that face of the ball, and correct all wrong guesses at once.

        This primal-dual active set method is fast, but can cycle or meet dependent columns. It then returns None.
        """
        gram = root.T @ root
        linear_term = root.T @ target[:, 0]
        signs = np.sign(start[:, 0] if start.any() else linear_term)
        for _ in range(_SIGN_ROUNDS):
            allowance.current().go_on()
            used = np.flatnonzero(signs)
            if not 0 < len(used) <= len(root):
                return None
            sides = np.column_stack([linear_term[used], signs[used]])
            _, solved, failed = lapack.dposv(gram[np.ix_(used, used)], sides)
            if failed:
                return None
            free_norm, shrinkage = signs[used] @ solved
            penalty = max((free_norm - self.radius) / shrinkage, 0)
            x = np.zeros(len(signs))
            x[used] = solved @ [1, -penalty]
            if (crossed := x * signs < 0).any():
                signs[crossed] = 0
                continue
            descent = linear_term - gram @ x
            wanted = (signs == 0) & (np.abs(descent) > penalty)
            if not wanted.any():
                # x is a difference, which cancels if the ball is tiny or the face is badly conditioned.
                is_accurate = abs(self.norm(x) - self.radius) <= 1e-12 * self.radius
                return x[:, None] if is_accurate else None
            signs[wanted] = np.sign(descent[wanted])
        return None

    def _by_corners(self, root: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
        # The ball is the hull of 2d corners, and the point of a hull nearest to zero is a non-negative least-squares
        # problem. An active set solves that exactly, however badly the columns are scaled.
        width = root.shape[1]
        corners = (np.hstack([root, -root]) * self.radius - target) / (np.linalg.norm(target) or 1.0)
        system = np.vstack([corners, np.ones(2 * width)])
        try:
            shares = nnls(system, np.r_[np.zeros(len(root)), 1.0], maxiter=60 * width)[0]
        except RuntimeError:
            return start
        return (self.radius * (shares[:width] - shares[width:]) / shares.sum())[:, None] if shares.any() else start


class NuclearBall:
    def __init__(self, radius: float) -> None:
        self.radius = radius
        self._penalty = 0.0

    def norm(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(x, "nuc"))

    def dual_norm(self, gradient: np.ndarray) -> float:
        return float(np.linalg.norm(gradient, 2))

    def project(self, x: np.ndarray) -> np.ndarray:
        left, values, right = thin_svd(x)
        cut = ((np.cumsum(values) - self.radius) / np.arange(1, len(values) + 1)).max()
        return left * np.maximum(values - max(cut, 0), 0) @ right

    def nearest(self, root: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
        # ADMM, which inverts the quadratic exactly and so minds its conditioning far less than a gradient method.
        curvatures, axes = descending_eigh(root.T @ root)
        curvatures = curvatures[:, None]
        linear_term = axes.T @ (root.T @ target)
        inside = axes.T @ start
        origin = inside
        dual = linear_term - curvatures * inside
        penalty = self._penalty or float(np.median(curvatures[: len(root)])) + 1e-12 * curvatures[0, 0]
        if not start.any():
            dual = np.zeros_like(dual)
        for step in range(_SPLITTING_STEPS):
            allowance.current().go_on()
            free = (linear_term + penalty * inside - dual) / (curvatures + penalty)
            previous = inside
            inside = self.project(free + dual / penalty)
            dual = dual + penalty * (free - inside)
            primal_residual, dual_residual = np.linalg.norm(free - inside), np.linalg.norm(inside - previous)
            if max(primal_residual, dual_residual) <= 1e-5 * np.linalg.norm(inside - origin):
                break
            if step % 10 == 9 and max(primal_residual, dual_residual) > 5 * min(primal_residual, dual_residual):
                penalty = np.clip(
                    penalty * (2 if primal_residual > dual_residual else 0.5),
                    1e-16 * curvatures[0, 0],
                    curvatures[0, 0],
                )
        self._penalty = penalty
        return axes @ inside


BALLS: dict[str, type[L1Ball | NuclearBall]] = {"l1": L1Ball, "nuclear": NuclearBall}
