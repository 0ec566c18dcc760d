"""What is normal for the features: their moments in each group, and a row's distance from those."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sketch_core.covariance.monitor import gaps, kernels
from sketch_core.covariance.monitor.distances import LARGEST_VALUE, ROUNDINGS_IN_A_CHANGE, inverse_root, tamed
from sketch_core.covariance.monitor.incidents.features import LARGEST_READING, Layout
from sketch_core.covariance.options import LEVEL_ROWS
from sketch_core.snapshot import State, damaged

# On the unit diagonal. It is far above that of single rows, since relations between columns drift over days.
_RIDGE = 0.02
# A change in a feature that has been constant counts as so many deviations.
_CONSTANT_CHANGED = 10
# A column is a counter if its mean step is so many standard errors from zero. Its level then says nothing.
_COUNTER_ERRORS = 6
# Groups are combined by this norm, which is near their mean if all are off, and near the largest if one is.
_GROUP_NORM = 8
# Where the mean has drifted from one renewal to the next, it may drift on, and an incident keeps the model from
# following. So that part of the covariance counts so many times more.
_DRIFT_ALLOWANCE = 7
# The score of a mean that counts as drift.
_DRIFTING = 0.005
# Rows with a lower mean score are idle. They narrow the model at this share of the usual pace, or else ordinary rows
# would be a fault after a quiet night.
_IDLE_SCORE = 0.15
_IDLE_PACE = 0.25
# After a change, what was known before it counts as at most so many rows.
_PRIOR_ROWS = 500
# A guess counts as so many.
_GUESSED_ROWS = 50
# Features are float32, so a change of level is known to this share of itself.
_FLOAT32_ERROR = 1e-6
_LEAST_UNIT = 1 / LARGEST_READING
_LARGEST_CENTRE = 2 * LARGEST_READING
_LARGEST_MOMENT = 1e80
_ARRAYS = "centre", "units", "is_constant", "projection", "freedom", "moments"


def no_moments(layout: Layout) -> np.ndarray:
    """Moments are each group's sums of products of standardized features. The first feature is one, so they include
    the rows' weight and their mean.
    """
    return np.zeros((layout.groups, layout.width, layout.width))


def moments_of(features: np.ndarray) -> np.ndarray:
    return features.swapaxes(1, 2) @ features


def weight_of(moments: np.ndarray) -> float:
    return float(moments[0, 0, 0])


def restored_moments(state: State, name: str, layout: Layout) -> np.ndarray:
    moments = state.array(name, np.float64, (layout.groups, layout.width, layout.width))
    if np.abs(moments).max() > _LARGEST_MOMENT or weight_of(moments) < 0:
        raise damaged("the monitor's moments are out of range")
    return moments


@dataclass(frozen=True, eq=False)
class Normal:
    """Features are standardized as (feature − `centre`) / `units`. Only `moments` changes between two renewals."""

    layout: Layout
    centre: np.ndarray
    units: np.ndarray
    """Each feature's deviation, or for a constant one the size of its column."""
    is_constant: np.ndarray
    projection: np.ndarray
    """float32 (groups, width, 2·columns). It whitens what the waves do not explain."""
    freedom: np.ndarray
    """Each group's usual squared distance."""
    moments: np.ndarray
    rounding: float
    """A deviation of this share of its column's size is no signal."""
    earlier_weight: float = 0.0
    """That of the moments at the last renewal."""

    @classmethod
    def around(cls, row: np.ndarray, layout: Layout, rounding: float) -> "Normal":
        """One that has learned nothing yet."""
        centre = np.zeros((layout.groups, layout.width))
        centre[:, layout.levels] = layout.grouped(row.clip(-LARGEST_READING, LARGEST_READING)[None])[:, 0]
        projection = np.zeros((*centre.shape, 2 * layout.columns), np.float32)
        is_constant = np.zeros(centre.shape, bool)
        freedom = np.ones(layout.groups)
        units = _sizes(centre, layout)
        return cls(layout, centre, units, is_constant, projection, freedom, no_moments(layout), rounding)

    def guessed(self, spreads: np.ndarray) -> "Normal":
        """From the columns' deviations alone. It errs on the wide side."""
        covariance = no_moments(self.layout)
        spreads = self.layout.for_features(np.minimum(spreads, LARGEST_READING), 1, 2)
        _diagonal(covariance)[:] = np.minimum(spreads / self.units, LARGEST_VALUE) ** 2
        _diagonal(covariance)[:, : self.layout.known] = 1
        return self._of(np.zeros(self.centre.shape), covariance, _GUESSED_ROWS, np.zeros(self.layout.dim))

    @property
    def weight(self) -> float:
        return weight_of(self.moments)

    @property
    def new_weight(self) -> float:
        """Of the rows that it has learned since its renewal, and at least one."""
        return max(self.weight - self.earlier_weight, 1)

    @property
    def is_drifting(self) -> bool:
        """Whether the mean of those rows is further off than chance would put it."""
        score = np.square(self.moments[:, :1] / self.new_weight @ self.projection).sum() / self.freedom.sum()
        return bool(score > _DRIFTING + LEVEL_ROWS / self.new_weight)

    @property
    def mean_row(self) -> np.ndarray:
        return self.layout.ungrouped(self.centre[:, self.layout.levels])

    def features(self, recent: np.ndarray, times: np.ndarray, is_gap: np.ndarray | None) -> np.ndarray:
        """As in `Layout.features`, with the likeliest value for each that `is_gap` marks."""
        features = self.layout.features(recent, times, self.centre, 1 / self.units)
        if is_gap is not None and len(rows := np.flatnonzero(is_gap.any(axis=(0, 2)))):
            filled = gaps.completed(features[:, rows], is_gap[:, rows], self._pull_of, self._precisions[:, None])
            features[:, rows] = filled.clip(-LARGEST_VALUE, LARGEST_VALUE)
        return features

    def log_scores(self, features: np.ndarray, is_gap: np.ndarray | None) -> np.ndarray:
        """Of each row's squared distance over the usual one. A missing feature adds what it usually would."""
        whitened = (features @ self.projection).reshape(-1, self.projection.shape[2])
        squares = np.square(kernels.lengths(whitened, whitened, False)).reshape(features.shape[:2])
        for group in np.flatnonzero(self.is_constant.any(axis=1)) if self.is_constant.any() else ():
            constants = features[group][:, self.is_constant[group]]
            squares[group] += _CONSTANT_CHANGED**2 * self._has_changed(constants).sum(axis=1)
        ratios = squares / self.freedom[:, None]
        if is_gap is not None:
            ratios += is_gap.sum(axis=2) / (2 * self.layout.columns)
        return np.log(_combined(ratios) + 1e-30)

    def blame(self, features: np.ndarray) -> np.ndarray:
        """(dim,): each column's share in what mending single features would gain, summed over these rows.

        A feature gains no more than its own term in the distance, so a sound one is not blamed for its neighbours.
        """
        pull = self._pull_of(features).astype(np.float64)
        gains = np.minimum(pull**2 / self._precisions[:, None], np.abs(pull * features))
        gains += _CONSTANT_CHANGED**2 * (self.is_constant[:, None] & self._has_changed(features))
        gains = gains[..., self.layout.levels] + gains[..., self.layout.steps]
        gains /= np.maximum(gains.sum(axis=(0, 2), keepdims=True), 1e-300)
        return self.layout.ungrouped(gains.sum(axis=1))

    def learned(self, features: np.ndarray, weights: np.ndarray, is_gap: np.ndarray | None) -> "Normal":
        """The `features` are spoilt."""
        if len(light := np.flatnonzero(weights != 1)):
            features[:, light] *= np.sqrt(weights[light, None]).astype(np.float32)
        moments = self.moments + moments_of(features)
        if is_gap is not None:
            # The likeliest values lack the noise of real ones, so a column would seem steadier for each gap.
            _diagonal(moments)[:] += (weights @ is_gap) * self.projection.any(axis=2) / np.maximum(self._precisions, 1)
        return replace(self, moments=moments)

    def renewed(self, fading: float, jumps: np.ndarray) -> "Normal":
        """With all that it has learned, which then counts for the share `fading`. See `Rests.jumps`."""
        if self.weight < 2:
            return self
        mean, covariance = _mean_and_covariance(self.moments)
        if (kept := self.earlier_weight / self.weight) and self._new_score() < _IDLE_SCORE:
            scales = np.where(
                np.arange(self.layout.width) < self.layout.known, 1, max(kept, 0.5) ** ((_IDLE_PACE - 1) / 2)
            )
            covariance *= np.outer(scales, scales)
        gap = self._unexplained(mean, covariance)
        # What the gap between the earlier rows' mean and the new rows' has added to the covariance.
        drift = gap[:, :, None] * gap[:, None] * (self.earlier_weight / self.new_weight)
        return self._of(mean, covariance + _DRIFT_ALLOWANCE * drift, fading * self.weight, jumps)

    def moved_to(self, shown: np.ndarray, row: np.ndarray, jumps: np.ndarray) -> "Normal":
        """The normal that these moments show: about their mean, and with a spread that covers theirs.

        Mixing their rows with the earlier ones would make all between the two normal, and so hide the next fault.
        The latest `row` stands in where a level was cut off.
        """
        mean, covariance = _mean_and_covariance(shown)
        least = _diagonal(covariance) + (_FLOAT32_ERROR * mean) ** 2
        covariance = (covariance + _mean_and_covariance(self.moments)[1]) / 2
        _diagonal(covariance)[:] = np.maximum(_diagonal(covariance), least)
        levels = self.layout.levels
        latest = (self.layout.grouped(row[None])[:, 0] - self.centre[:, levels]) / self.units[:, levels]
        mean[:, levels] = np.where(np.abs(mean[:, levels]) < LARGEST_VALUE / 2, mean[:, levels], latest)
        return self._of(mean, covariance, weight_of(shown) + min(self.weight, _PRIOR_ROWS), jumps)

    @property
    def nbytes(self) -> int:
        return sum(getattr(self, name).nbytes for name in _ARRAYS)

    def state(self) -> State:
        return State(
            {"rounding": self.rounding, "earlier_weight": self.earlier_weight},
            {name: getattr(self, name) for name in _ARRAYS},
        )

    @classmethod
    def restore(cls, state: State, layout: Layout) -> "Normal":
        shape = layout.groups, layout.width
        return cls(
            layout,
            _in_range(state.array("centre", np.float64, shape), layout),
            state.array("units", np.float64, shape).clip(_LEAST_UNIT, _LARGEST_CENTRE),
            state.array("is_constant", bool, shape),
            state.array("projection", np.float32, (*shape, 2 * layout.columns)).clip(-100, 100),
            state.array("freedom", np.float64, shape[:1]).clip(1, layout.width),
            restored_moments(state, "moments", layout),
            state.number("rounding", 0, 1),
            state.number("earlier_weight", 0, _LARGEST_MOMENT),
        )

    def _of(self, mean: np.ndarray, covariance: np.ndarray, weight: float, jumps: np.ndarray) -> "Normal":
        """From a mean and a covariance in this one's units."""
        layout = self.layout
        centre = _in_range(self.centre + mean * self.units, layout)
        sizes = _sizes(centre, layout)
        least_spreads = np.maximum(self.rounding * sizes, _LEAST_UNIT)
        spreads = np.sqrt(np.maximum(_diagonal(covariance), 0)) * self.units
        is_constant = spreads <= least_spreads
        is_constant[:, : layout.known] = False
        units = np.where(is_constant, sizes, np.minimum(spreads, _LARGEST_CENTRE))
        units[:, : layout.known] = 1
        ratios = np.minimum(self.units / units, 1e30) * ~is_constant
        covariance = (covariance * ratios[:, :, None] * ratios[:, None]).clip(-2, 2)

        is_judged = ~is_constant
        errors = np.maximum(spreads, least_spreads)[:, layout.steps] / math.sqrt(max(weight, 1))
        is_judged[:, layout.levels] &= np.abs(centre[:, layout.steps]) <= _COUNTER_ERRORS * errors
        ridges = np.full(units.shape, _RIDGE)
        if jumps.any():
            excursions = np.minimum(layout.for_features(jumps, 1 / LEVEL_ROWS, 1) / units, 1e6) * is_judged
            ridges += tamed(excursions**2) ** -2 - 1
        judged = covariance * (is_judged[:, :, None] & is_judged[:, None])
        _diagonal(judged)[:] += ridges + ~is_judged
        roots = np.stack([inverse_root(matrix, _RIDGE) for matrix in judged])
        projection = np.ascontiguousarray(roots[:, :, layout.known :] * is_judged[:, :, None])
        freedom = is_judged[:, layout.known :].sum(axis=1) - np.einsum("gij,gij,gi->g", projection, projection, ridges)
        freedom = freedom.clip(1, layout.width)
        return Normal(
            layout, centre, units, is_constant, projection, freedom, weight * covariance, self.rounding, weight
        )

    def _new_score(self) -> float:
        """The mean score of the rows that it has learned since its renewal."""
        total = np.vdot(self.moments @ self.projection, self.projection) / self.freedom.sum()
        return (float(total) - self.earlier_weight) / self.new_weight

    def _unexplained(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The `mean` less what the waves make of it."""
        if not self.layout.period:
            return mean
        waves = slice(1, self.layout.known)
        among = covariance[:, waves, waves].clip(-1, 1) + _RIDGE * np.eye(self.layout.known - 1)
        explained = covariance[:, :, waves] @ np.linalg.pinv(among) @ mean[:, waves, None]
        return (mean - explained[..., 0]).clip(-LARGEST_VALUE, LARGEST_VALUE)

    def _has_changed(self, constants: np.ndarray) -> np.ndarray:
        return np.abs(constants) > 2 * ROUNDINGS_IN_A_CHANGE * self.rounding  # a step has the rounding of two rows

    def _pull_of(self, features: np.ndarray) -> np.ndarray:
        return features @ self.projection @ self.projection.swapaxes(1, 2)

    @cached_property
    def _precisions(self) -> np.ndarray:
        return np.maximum(np.vecdot(self.projection, self.projection), 1e-6).astype(np.float64)


def _mean_and_covariance(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first feature is given the mean zero and the variance one, which is how moments about the mean have it."""
    covariance = moments / max(weight_of(moments), 1)
    mean = covariance[:, 0].copy()
    covariance -= mean[:, :, None] * mean[:, None]
    mean[:, 0] = 0
    covariance[:, 0] = covariance[:, :, 0] = 0
    covariance[:, 0, 0] = 1
    return mean, covariance


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("gii->gi", matrices)


def _in_range(centre: np.ndarray, layout: Layout) -> np.ndarray:
    largest = np.where(np.arange(layout.width) < layout.known, 1, _LARGEST_CENTRE)
    return np.minimum(np.maximum(centre, -largest), largest)


def _sizes(centre: np.ndarray, layout: Layout) -> np.ndarray:
    """For each feature, the size of its column's readings, or one if that is zero."""
    sizes = np.ones(centre.shape)
    levels = np.abs(centre[:, layout.levels])
    sizes[:, layout.levels] = sizes[:, layout.steps] = np.where(levels > _LEAST_UNIT, levels, 1)
    return sizes


def _combined(ratios: np.ndarray) -> np.ndarray:
    if len(ratios) == 1:
        return ratios[0]
    return np.mean(np.minimum(ratios, 1e30) ** _GROUP_NORM, axis=0) ** (1 / _GROUP_NORM)
