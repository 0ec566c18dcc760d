"""The spec of a covariance sketch: its options, and the memory that their engine takes."""

from sketch_core.covariance.engines.methods import engine_type
from sketch_core.covariance.options import DEFAULT_SIZE, KEPT_ALARMS, LEAST_RAW_BYTES, CovarianceOptions
from sketch_core.spec import Choice


class CovarianceSpec(CovarianceOptions):
    """A sketch B of a stream of rows A, with BᵀB close to AᵀA."""

    purpose = "PCA of a stream of rows"
    choices = (
        Choice("size", "Size", DEFAULT_SIZE, "Larger is more accurate"),
        Choice("half_life", "Half-life", "", "Rows, or a time such as 2h; empty never forgets"),
        Choice("center", "Subtract the mean, as PCA does", True),
        Choice("standardize", "Standardize, for columns in different units", False),
        Choice("monitor", "Monitor: raise an alarm for each unusual row", False),
    )

    def max_bytes(self) -> int:
        vectors = 4 if self.standardize else 3  # the column norms, the mean in two parts, and the gains
        segment = engine_type(self).max_bytes(self) + 8 * self.dim * vectors + 256
        # Seven numbers for each alarm, the histogram and a sample of distances, and the model.
        monitor = 56 * KEPT_ALARMS + 10_240 + self.dim * (16 + 4 * self.model_columns) if self.monitor else 0
        timing = 12 * self.dim + 64 + self.max_segments * LEAST_RAW_BYTES if self.is_timed else 0
        return self.max_segments * segment + self.buffer_bytes + monitor + timing

    def peak_bytes(self) -> int:
        # The eigendecomposition of AᵀA holds five matrices of its size.
        return 5 * self.max_bytes() if self.method == "exact" else super().peak_bytes()
