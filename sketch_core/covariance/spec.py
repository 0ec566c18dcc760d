"""The spec of a covariance sketch: its options, and the memory that their engine takes."""

from sketch_core.covariance.engines.methods import engine_type
from sketch_core.covariance.options import (
    DEFAULT_SIZE,
    KEPT_ALARMS,
    KEPT_INCIDENTS,
    LEAST_RAW_BYTES,
    TRACE_POINTS,
    CovarianceOptions,
)
from sketch_core.spec import Choice


class CovarianceSpec(CovarianceOptions):
    """A sketch B of a stream of rows A, with BᵀB close to AᵀA."""

    purpose = "PCA of a stream of rows"
    choices = (
        Choice("size", "Size", DEFAULT_SIZE, "Larger is more accurate"),
        Choice("half_life", "Half-life", "", "Rows, or a time such as 2h; empty never forgets"),
        Choice("center", "Subtract the mean, as PCA does", True),
        Choice("standardize", "Standardize, for columns in different units", False),
        Choice("monitor", "Monitor: report incidents, and unusual rows", False),
    )

    def max_bytes(self) -> int:
        vectors = 4 if self.standardize else 3  # the column norms, the mean in two parts, and the gains
        segment = engine_type(self).max_bytes(self) + 8 * self.dim * vectors + 256
        monitor = self._monitor_bytes() if self.monitor else 0
        timing = 12 * self.dim + 64 + self.max_segments * LEAST_RAW_BYTES if self.is_timed else 0
        return self.max_segments * segment + self.buffer_bytes + monitor + timing

    def _monitor_bytes(self) -> int:
        # Seven numbers for each alarm, the histogram and a sample of distances, and the model.
        alarms = 56 * KEPT_ALARMS + 10_400 + self.dim * (24 + 4 * self.model_columns)
        # The first sixteen rows, which may be sparse, and the screen for glitches.
        warm_up = 512 + self.dim * (16 * 12 + 16)
        # Eight numbers for each incident, the trace and the histogram, and each column's rests, last rows and blame.
        incidents = 64 * KEPT_INCIDENTS + 24 * TRACE_POINTS + 8400 + 113 * self.dim
        # The normal and the former one have moments, a projection and vectors. The open incident has moments.
        groups, _, width = self.feature_shape
        return alarms + warm_up + incidents + groups * (32 * width**2 + 34 * width + 16)

    def peak_bytes(self) -> int:
        # The eigendecomposition of AᵀA holds five matrices of its size.
        return 5 * self.max_bytes() if self.method == "exact" else super().peak_bytes()
