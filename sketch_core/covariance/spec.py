"""The spec of a covariance sketch."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sketch_core.errors import SketchError
from sketch_core.spec import Count, Extent, Spec

Method = Literal[
    "auto", "fd", "sparse_fd", "fast_fd_dense", "fast_fd_sparse", "sampling", "hashing", "projection", "exact"
]
SPARSE_ALPHA = 6 / 41
"""Sparse FD has FD's guarantee for this share of its size."""
DEFAULT_SIZE = 64
MAX_ENERGY = 1e307
"""The largest sum of squares: beyond it, AᵀA and its error bound are no floats."""
MAX_WEIGHT = 1e100
"""The largest weight of a row: any number of them then has a finite sum."""
# AᵀA costs d² operations a row, and a certified block about 8·d·size.
_GRAM_SIZES = 8
# Each segment of a window holds its own AᵀA, so there it must be nearly as small as the sketch.
_WINDOW_GRAM_SIZES = 3
# So many times `size` float64 rows make a block whose eigenproblem costs less than its products.
_BUFFERED_SIZES = 6

Positive = Annotated[float, Field(strict=True, gt=0)]


class CovarianceSpec(Spec):
    """A sketch B of a stream of rows A, with BᵀB close to AᵀA."""

    kind: Literal["covariance"] = "covariance"
    dim: Extent = Field(description="The width of a row.")
    size: Extent = Field(DEFAULT_SIZE, description="The most rows that B has.")
    method: Method = "auto"
    center: bool = Field(False, strict=True, description="Sketch the rows less their mean.")
    # Left out of the JSON unless it is on, since clients from before the option refuse fields that they do not know.
    standardize: bool = Field(
        False, strict=True, exclude_if=lambda on: not on, description="Divide each column by its standard deviation."
    )
    half_life: Positive | None = Field(None, ge=1e-3, description="A row's weight halves after this many more rows.")
    window: Count | None = Field(None, description="Sketch only the last this many rows.")
    k: Extent | None = Field(None, description="With `epsilon` or `alpha`, in place of `size`: the rank that matters.")
    epsilon: Positive | None = Field(None, ge=1e-6, description="Rank-k error within 1 + epsilon of the best, squared.")
    alpha: Positive | None = Field(None, ge=1e-6, le=1, description="‖AᵀA − BᵀB‖₂ within alpha·‖A − A_k‖_F².")

    @model_validator(mode="wrap")
    @classmethod
    def _size_from_accuracy(cls, fields: Any, validate: Any) -> Self:
        spec: Self = validate(fields)
        if spec.half_life and spec.window:
            raise SketchError("give half_life or window, not both", "spec.window")
        if (spec.shards or 1) > 1 and (spec.half_life or spec.window):
            raise SketchError("cannot go with half_life or window, which need the rows in one order", "spec.shards")
        if spec.epsilon and spec.alpha:
            raise SketchError("give epsilon or alpha, not both", "spec.alpha")
        if (spec.k is None) != (spec.epsilon is None and spec.alpha is None):
            raise SketchError("goes with epsilon or alpha: give both, or give size", "spec.k")
        if spec.k is None:
            return spec
        if spec.k > spec.dim:
            raise SketchError(f"must be at most dim, {spec.dim}, not {spec.k}", "spec.k")
        needed = min(spec._rows_needed(spec.k), spec.dim)
        if "size" in spec.model_fields_set and spec.size < needed:
            raise SketchError(f"must be at least {needed} for this accuracy, or left out", "spec.size")
        return spec if "size" in spec.model_fields_set else spec.model_copy(update={"size": needed})

    def _rows_needed(self, k: int) -> int:
        if self.method in ("sampling", "hashing", "projection"):
            raise SketchError(f"{self.method} has no guarantee to be sized by; give size", "spec.k")
        beyond = math.ceil(round(1 / self.alpha if self.alpha else k / (self.epsilon or 1), 9))
        if self.method.startswith("fast_fd"):
            return 3 * k + beyond
        return math.ceil((k + beyond) / SPARSE_ALPHA) if self.method == "sparse_fd" else k + beyond

    @property
    def window_segments(self) -> int:
        return min(self.window, max(8, 2 * self.window.bit_length())) if self.window else 1

    @property
    def max_segments(self) -> int:
        # Merges can leave segments half full.
        return 2 * self.window_segments + 2 if self.window else 1

    @property
    def keeps_gram(self) -> bool:
        """Whether the sketch holds AᵀA itself."""
        if self.method != "auto":
            return self.method == "exact"
        return self.dim <= self.size * (_WINDOW_GRAM_SIZES if self.window else _GRAM_SIZES)

    @property
    def takes_rows_as_given(self) -> bool:
        """Whether a batch's rows are rows of A."""
        return not (self.center or self.standardize or self.half_life)

    @property
    def buffer_bytes(self) -> int:
        size = min(self.size, max(self.dim, 16))
        rows = _BUFFERED_SIZES * size
        if self.method == "auto" and self.keeps_gram and self.dim > _WINDOW_GRAM_SIZES * size:
            rows -= self.dim // 2 - size  # what the triangle takes beyond the sketch that it stands in for
        return 8 * self.dim * rows

    def max_bytes(self) -> int:
        from sketch_core.covariance.methods import engine_type

        vectors = 4 if self.standardize else 3  # the column norms, the mean in two parts, and the gains
        return (
            self.max_segments * (engine_type(self).max_bytes(self) + 8 * self.dim * vectors + 256) + self.buffer_bytes
        )

    def peak_bytes(self) -> int:
        # The eigendecomposition of AᵀA holds five matrices of its size.
        return 5 * self.max_bytes() if self.method == "exact" else super().peak_bytes()

    def matrix_shape(self) -> tuple[None, int]:
        return None, self.dim
