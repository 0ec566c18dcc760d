"""The fields of a covariance spec, and what follows from them alone. The engines are built from these."""

import datetime
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, field_validator, model_validator

from sketch_core.errors import SketchError
from sketch_core.spec import Count, Extent, Spec
from sketch_core.times import canonical_duration, seconds_in

Method = Literal[
    "auto", "fd", "sparse_fd", "fast_fd_dense", "fast_fd_sparse", "sampling", "hashing", "projection", "exact"
]
SPARSE_ALPHA = 6 / 41
"""Sparse FD has FD's guarantee for this share of its size."""
# Exact up to 512 columns, and several times the ten factors that are given by default.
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
# An answer lacks at most one slice of a window of time.
_WINDOW_SLICES = 24
LEAST_RAW_BYTES = 4096
"""A slice of a window of time keeps its own rows while they take no more than this, or than its sketch would."""
KEPT_ALARMS = 1000
KEPT_INCIDENTS = 1000
TRACE_POINTS = 256
SCORE_BINS = 1024
DEFAULT_PATIENCE = 1000
STEP_SHARE = 1 / 8
"""A monitor renews its model for single rows after this share of the rows that the sketch remembers."""
LEVEL_ROWS = 6
"""A column's level is its mean over so many rows."""
# Pairs of sine and cosine: enough for a working day with a peak and a trough.
_WAVES = 3
# Incidents weigh all relations within a group of columns, at a cost of dim × its width for each row. So groups are as
# wide as the first number over dim, within these limits.
_GROUP_COST = 4096
_GROUP_COLUMNS = 16, 64
# A monitor cuts batches at its steps, and the ends of narrow ones would each cost a whole update.
_MONITOR_BUFFER_BYTES = 2**18
# After so many half-lives a sketch has a thousandth of its weight left.
_HORIZON_HALF_LIVES = 10

Positive = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
_IN_ROWS: dict[str, TypeAdapter[Any]] = {
    "half_life": TypeAdapter(Annotated[Positive, Field(ge=1e-3)]),
    "window": TypeAdapter(Count),
}


class MonitorSpec(BaseModel):
    """Score each row before it is learned. An unusual one raises an alarm, and a fault opens an incident."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    rate: Positive = Field(0.01, ge=1e-6, le=0.5, description="The share of sound rows to flag.")
    warm_up: int = Field(1000, strict=True, ge=0, le=2**53, description="No row among the first so many is flagged.")
    # These are left out of the JSON unless given, since clients from before them refuse fields that they do not know.
    period: str | None = Field(
        None,
        exclude_if=lambda given: given is None,
        description='The stream\'s cycle, such as "1d". Incidents then go by what is usual at that time.',
    )
    patience: Count | None = Field(
        None,
        ge=100,
        exclude_if=lambda given: given is None,
        description=f"An incident that lasts so many rows becomes the new normal; {DEFAULT_PATIENCE:,} by default.",
    )

    @field_validator("period", mode="before")
    @classmethod
    def _duration(cls, value: Any) -> Any:
        if isinstance(value, datetime.timedelta):
            value = f"{value.total_seconds():.6f}s"
        try:
            return None if value is None else canonical_duration(value)
        except (TypeError, ValueError):
            raise ValueError('should be a duration in s, m, h or d, such as "1d"') from None

    @field_validator("patience")
    @classmethod
    def _none_for_default(cls, value: int | None) -> int | None:
        """So that equal monitors have equal specs, and merge."""
        return None if value == DEFAULT_PATIENCE else value

    @property
    def period_seconds(self) -> float | None:
        return seconds_in(self.period) if self.period else None


class CovarianceOptions(Spec):
    kind: Literal["covariance"] = "covariance"
    dim: Extent = Field(description="The width of a row.")
    size: Extent = Field(DEFAULT_SIZE, description="The most rows that B has.")
    method: Method = "auto"
    center: bool = Field(False, strict=True, description="Sketch the rows less their mean.")
    # Left out of the JSON unless it is on, since clients from before the option refuse fields that they do not know.
    standardize: bool = Field(
        False, strict=True, exclude_if=lambda on: not on, description="Divide each column by its standard deviation."
    )
    single_precision: bool = Field(
        False, strict=True, exclude_if=lambda on: not on, description="Prefer float32 for float32 rows of any width."
    )
    half_life: float | str | None = Field(
        None, description='A weight halves after this many more rows, or after a duration such as "2h".'
    )
    window: int | str | None = Field(None, description='Only the last this many rows, or a duration such as "15m".')
    monitor: MonitorSpec | None = None
    k: Extent | None = Field(None, description="With `epsilon` or `alpha`, in place of `size`: the rank that matters.")
    epsilon: Positive | None = Field(None, ge=1e-6, description="Rank-k error within 1 + epsilon of the best, squared.")
    alpha: Positive | None = Field(None, ge=1e-6, le=1, description="‖AᵀA − BᵀB‖₂ within alpha·‖A − A_k‖_F².")

    @field_validator("half_life", "window", mode="before")
    @classmethod
    def _rows_or_duration(cls, value: Any, info: Any) -> Any:
        if isinstance(value, datetime.timedelta):
            value = f"{value.total_seconds():.6f}s"
        if value is None or isinstance(value, str):
            return None if value is None else canonical_duration(value)
        try:
            return _IN_ROWS[info.field_name].validate_python(value)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Input ")) from None

    @field_validator("monitor", mode="before")
    @classmethod
    def _on_or_off(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @model_validator(mode="wrap")
    @classmethod
    def _size_from_accuracy(cls, fields: Any, validate: Any) -> Self:
        spec: Self = validate(fields)
        if spec.half_life and spec.window:
            raise SketchError("give half_life or window, not both", "spec.window")
        if (spec.shards or 1) > 1 and (spec.half_life or spec.window):
            raise SketchError("cannot go with half_life or window, which need the rows in one order", "spec.shards")
        if spec.monitor and (spec.shards or 1) > 1:
            raise SketchError("cannot go with monitor, which scores each row against all before it", "spec.shards")
        if spec.monitor and spec.method not in ("auto", "exact"):
            raise SketchError(f"needs the method auto or exact, not {spec.method}", "spec.monitor")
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
    def half_life_rows(self) -> float | None:
        return None if isinstance(self.half_life, str) else self.half_life

    @property
    def half_life_seconds(self) -> float | None:
        return seconds_in(self.half_life) if isinstance(self.half_life, str) else None

    @property
    def window_rows(self) -> int | None:
        return None if isinstance(self.window, str) else self.window

    @property
    def window_seconds(self) -> float | None:
        return seconds_in(self.window) if isinstance(self.window, str) else None

    @property
    def is_timed(self) -> bool:
        """Whether it forgets by time."""
        return isinstance(self.half_life or self.window, str)

    @property
    def needs_times(self) -> bool:
        return self.is_timed or self.monitor is not None

    @property
    def horizon(self) -> float:
        """The seconds after which a timed sketch has forgotten all."""
        return self.window_seconds or _HORIZON_HALF_LIVES * (self.half_life_seconds or math.inf)

    @property
    def keeps_mean(self) -> bool:
        """Whether its engine sees the rows centred, though its answers may not."""
        return self.center or self.standardize or self.monitor is not None

    @property
    def model_columns(self) -> int:
        """The most that a monitor's projection has."""
        return self.dim if self.keeps_gram else min(self.size, self.dim)

    @property
    def feature_shape(self) -> tuple[int, int, int]:
        """For a monitor's incidents: how many groups of columns there are, and each one's columns and features."""
        groups = -(-self.dim // min(max(_GROUP_COST // self.dim, _GROUP_COLUMNS[0]), _GROUP_COLUMNS[1]))
        columns = -(-self.dim // groups)
        waves = 2 * _WAVES if self.monitor and self.monitor.period else 0
        return groups, columns, 1 + waves + 2 * columns

    @property
    def exact_size(self) -> int:
        """From this size on, the default method keeps AᵀA itself."""
        return (
            -(-self.dim // (_WINDOW_GRAM_SIZES if self.window else _GRAM_SIZES)) if self.method == "auto" else self.dim
        )

    @property
    def window_segments(self) -> int:
        if rows := self.window_rows:
            return min(rows, max(8, 2 * rows.bit_length()))
        return _WINDOW_SLICES if self.window else 1

    @property
    def max_segments(self) -> int:
        if self.window_seconds:
            return self.window_segments + 2  # one in part at each end, and one for rounding
        # Merges can leave segments half full.
        return 2 * self.window_segments + 2 if self.window else 1

    @property
    def keeps_gram(self) -> bool:
        """Whether the sketch holds AᵀA itself."""
        if self.method != "auto":
            return self.method == "exact"
        return self.size >= self.exact_size

    @property
    def takes_rows_as_given(self) -> bool:
        """Whether a batch's rows are rows of A."""
        return not (self.keeps_mean or self.half_life or self.is_timed)

    @property
    def only_centres(self) -> bool:
        """Whether they are so but for their mean."""
        return self.center and not (self.standardize or self.monitor or self.half_life or self.is_timed)

    @property
    def buffer_bytes(self) -> int:
        size = min(self.size, max(self.dim, 16))
        rows = _BUFFERED_SIZES * size
        if self.method == "auto" and self.keeps_gram and self.dim > _WINDOW_GRAM_SIZES * size:
            rows -= self.dim // 2 - size  # what the triangle takes beyond the sketch that it stands in for
        return max(8 * self.dim * rows, _MONITOR_BUFFER_BYTES if self.monitor else 0)
