"""The spec of a linear sketch."""

from typing import Literal

from pydantic import Field

from sketch_core.spec import Choice, Extent, Spec

# The core's least-squares problem needs several equations for each unknown. Stored sketches depend on these.
CORE_SIZES = 4
LEAST_CORE = 64
CHECK_SIZE = 96
# For each line: three int32 buckets and three float64 weights.
_TABLE_BYTES = 36


class LinearSpec(Spec):
    """A sketch of a matrix A under (i, j, Δ) updates or indexed rows, for rank-k factors of A."""

    purpose = "factors of a changing matrix"
    choices = (Choice("size", "Size", 40, "Larger is more accurate"),)

    kind: Literal["linear"] = "linear"
    shape: tuple[Extent, Extent]
    size: Extent = Field(description="The rows of SA and the columns of ARᵀ: the largest k, and best 4k or more.")
    operator: str | None = Field(
        None, strict=True, min_length=1, max_length=256, description="The name of a learned sketch to use as S."
    )

    def bucket_counts(self, axis: int) -> tuple[int, int, int]:
        """How far the range, core and check sketches shrink this axis. Stored sketches depend on it."""
        extent = self.shape[axis]
        return min(self.size, extent), min(max(CORE_SIZES * self.size, LEAST_CORE), extent), min(CHECK_SIZE, extent)

    def table_shapes(self) -> dict[str, tuple[int, int]]:
        down, across = self.bucket_counts(0), self.bucket_counts(1)
        return {
            "rows": (down[0], self.shape[1]),
            "columns": (self.shape[0], across[0]),
            "core": (down[1], across[1]),
            "check": (down[2], across[2]),
        }

    def max_bytes(self) -> int:
        return _TABLE_BYTES * sum(self.shape) + sum(
            8 * height * width for height, width in self.table_shapes().values()
        )
