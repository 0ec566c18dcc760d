"""What training minimises on one matrix A, each with its gradient in the values of S."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sketch_core.linalg import descending_eigh, numerical_rank, thin_svd, truncated_svd
from sketch_core.linear.one_sided import row_basis

GRAM_NOISE = 1e-13
"""Eigenvalues of a Gram matrix below this share of the largest are rounding."""


class Loss(ABC):
    def __init__(self, a: np.ndarray, k: int) -> None:
        self.a = a
        self.k = k

    @abstractmethod
    def __call__(self, sketch: sp.csc_array) -> tuple[float, np.ndarray]:
        """The loss of S, a CountSketch in CSC form, and its derivative by the value in each column."""

    def error(self, sketch: sp.csc_array) -> float:
        """What sketches are compared by."""
        return self(sketch)[0]


def _by_value(sketch: sp.csc_array, by_product: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The derivative by each value of S, from that by the product SA."""
    return np.einsum("ij,ij->i", by_product[sketch.indices], a)


def inverse_square_root(gram: np.ndarray) -> np.ndarray:
    """W with as many columns as `gram` has rank, and Wᵀ·gram·W = I."""
    values, vectors = descending_eigh(gram)
    rank = int((values > GRAM_NOISE * values[0]).sum())
    return vectors[:, :rank] / np.sqrt(values[:rank])


class LowRankLoss(Loss):
    """‖A − X‖_F for the best rank-k X in the row space of B = SA.

    X keeps the k largest λ of B·AᵀA·Bᵀu = λ·BBᵀu. With w = Bᵀu of unit length, dλ/dB = 2u(AᵀAw − λw)ᵀ.
    """

    @cached_property
    def energy(self) -> float:
        return float(np.vdot(self.a, self.a))

    @cached_property
    def least(self) -> float:
        left, values, right = truncated_svd(self.a, self.k) if self.energy else (self.a[:, :0], 1, self.a[:0])
        return float(np.linalg.norm(self.a - left * values @ right))

    def __call__(self, sketch: sp.csc_array) -> tuple[float, np.ndarray]:
        sketched = sketch @ self.a
        inverse_root = inverse_square_root(sketched @ sketched.T)
        basis = inverse_root.T @ sketched
        inside = self.a @ basis.T
        kept, rotation = descending_eigh(inside.T @ inside)
        kept = kept[: self.k]
        rotation = rotation[:, : self.k]
        loss = math.sqrt(max(self.energy - kept.sum(), GRAM_NOISE * self.energy))
        slack = (inside @ rotation).T @ self.a - kept[:, None] * (rotation.T @ basis)
        return loss, _by_value(sketch, inverse_root @ rotation @ slack, self.a) / -(loss or 1)

    def error(self, sketch: sp.csc_array) -> float:
        """The loss past that of the best rank-k approximation."""
        basis = row_basis(sketch @ self.a)
        inside = self.a @ basis.T
        rotation = descending_eigh(inside.T @ inside)[1][:, : self.k]
        excess = float(np.linalg.norm(self.a - inside @ rotation @ (rotation.T @ basis))) - self.least
        return excess if excess > 1e-12 * math.sqrt(self.energy) else 0.0


class FewShotLoss(Loss):
    """‖U_kᵀSᵀSU − [I 0]‖²_F, where U holds the left singular vectors of A (Indyk, Wagner and Woodruff, 2021)."""

    @cached_property
    def basis(self) -> np.ndarray:
        left, values, _ = thin_svd(self.a)
        return np.ascontiguousarray(left[:, : numerical_rank(values, max(self.a.shape))])

    def __call__(self, sketch: sp.csc_array) -> tuple[float, np.ndarray]:
        sketched = sketch @ self.basis
        top = sketched[:, : self.k]
        gap = top.T @ sketched - np.eye(top.shape[1], sketched.shape[1])
        by_product = top @ gap
        by_product[:, : self.k] += sketched @ gap.T
        return float(np.vdot(gap, gap)), 2 * _by_value(sketch, by_product, self.basis)


class EmbeddingLoss(Loss):
    """‖(AR)ᵀAR − I‖_F, where SAR is orthonormal.

    For an orthonormal basis U of A's columns that is ‖G⁻¹ − I‖_F with G = (SU)ᵀSU. A small ridge keeps it finite
    where S loses a direction.
    """

    @cached_property
    def basis(self) -> np.ndarray:
        units = np.abs(self.a).max(axis=0)
        return np.ascontiguousarray(row_basis((self.a / np.where(units > 0, units, 1)).T).T)

    def __call__(self, sketch: sp.csc_array) -> tuple[float, np.ndarray]:
        sketched = sketch @ self.basis
        identity = np.eye(self.basis.shape[1])
        inverse = np.linalg.inv(sketched.T @ sketched + 1e-9 * identity)
        loss = float(np.linalg.norm(inverse - identity))
        by_gram = inverse @ (identity - inverse) @ inverse / (loss or 1)
        return loss, 2 * _by_value(sketch, sketched @ by_gram, self.basis)
