"""The sketch of one stretch of the stream: an engine, with the scaling, centring and fading that all methods share.

The engine sees each column times its gain and 2^−exponent. A standardized sketch's gains are frozen while rows come
in, and brought up to date when they have drifted and before each answer. It always centres; the mean is put back in
the answer if the spec does not.
"""

import copy
import math

import numpy as np

from sketch_core.covariance.algebra.centring import Mean, centred
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import LEAST_ENERGY
from sketch_core.covariance.engines.methods import engine_type
from sketch_core.covariance.engines.readout import Readout, relative_rounding
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.options import MAX_ENERGY, MAX_WEIGHT, CovarianceOptions
from sketch_core.linalg import safe_norm
from sketch_core.snapshot import State, damaged
from sketch_core.times import MAX_TIME

# While the Frobenius norm is within 2^±this of the engine's unit, no rescaling is needed.
_COMFORTABLE = 28
LEAST_EXPONENT = -1000
"""2^1000 is still a float, and lifts the smallest one to 10⁻²³."""
# Frozen gains may be this far off. That changes little in what the engine keeps, and steady streams never reach it.
_GAIN_DRIFT = 0.1
# The engine drops a column if its deviation is this small beside its mean, which only fading can bring about...
_FADED_SPREAD = 1e-30
# ...or too small to divide by.
_LEAST_SPREAD = 1e-290
# Its square is the most that an engine may store. Each update brings the norm far below it.
_LARGEST_ENGINE_NORM = 1e20
# Of two, for an energy in the data's units that leaves room for a sum of them.
_LARGEST_POWER = 1022


def rounding_spread(is_single: bool) -> float:
    """A deviation of this share of the mean is only rounding, in float32 if `is_single` and else in float64.

    float64 has the digits to allow for what a few sums of larger numbers leave. float32 has not.
    """
    return 2.0**-22 if is_single else 2.0**-43


class Segment:
    """Its `norms`, `mean` and `weight` are exact, and its engine's rows stay in a range whose squares are safe. Its
    arrays are replaced and never changed in place.
    """

    def __init__(self, spec: CovarianceOptions) -> None:
        self.spec = spec
        self.engine = engine_type(spec)(spec)
        self.count = 0
        self.weight = 0.0
        """The sum of the rows' weights, less what has faded."""
        self.exponent = 0
        self.steps = 0
        self.is_single = False
        """Whether it keeps a mean, and all its rows came in float32."""
        self.mean = Mean(np.zeros(spec.dim), np.zeros(spec.dim)) if spec.keeps_mean else None
        self.average = np.zeros(0 if spec.keeps_mean else spec.dim)
        """Where rows are not centred, their plain mean, for filling gaps."""
        self.averaged = 0.0
        """The weight behind it. Rows from format 1 are not."""
        self.earliest = math.inf
        self.latest = -math.inf
        """Of its rows' times, if it is timed."""
        self.norms = np.zeros(spec.dim)
        """Each column's exact norm in the data's units, about the mean if there is one."""
        self.gains = np.zeros(spec.dim) if spec.standardize else None
        """One over each column's standard deviation when last frozen; zero for a constant column."""

    def copy(self) -> "Segment":
        twin = copy.copy(self)
        twin.engine = self.engine.copy()
        return twin

    def dated(self, time: float) -> "Segment":
        twin = self.copy()
        twin.earliest = twin.latest = time
        return twin

    def add(self, piece: GivenRows) -> None:
        rows = piece.rows
        weights = piece.weights
        count = piece.count
        self.is_single = self.spec.keeps_mean and rows.dtype == np.float32 and (self.is_single or not self.count)
        self.count += count
        if self.spec.half_life or piece.times is not None:
            self._age(count, piece.earliest, piece.latest)
        if half_life := self.spec.half_life_rows or self.spec.half_life_seconds:
            ages = np.arange(count - 1, -1, -1) if piece.times is None else self.latest - piece.times
            fading = np.exp2(-ages / half_life)
            weights = fading if weights is None else weights * fading
        weight = count if weights is None else float(weights.sum())
        if not weight:
            self._fit_units(self.norms, _GAIN_DRIFT)  # the earlier rows have faded all the same
            return
        if self.mean:
            increments, self.mean = centred(
                rows, weights, self.mean, self.weight, bool(self.spec.monitor), piece.increment
            )
        else:
            increments = [piece.increment or ScaledRows.of_rows(rows, weights)]
            self._average_in(increments[0].means, weight)
        self.weight += weight
        self._take(increments, _GAIN_DRIFT)

    def absorb(self, later: "Segment") -> None:
        """Append the stretch that follows this one."""
        self._age(later.count, later.earliest, later.latest)
        if later.count:
            self.is_single = later.is_single and (self.is_single or not self.count)
        self.count += later.count
        later = later.copy()
        later._age(0, self.earliest, self.latest)
        self._average_in(later.average, later.averaged)
        if not later.weight:
            self._fit_units(self.norms, _GAIN_DRIFT)
            return
        between = np.zeros(self.spec.dim)
        if self.mean and later.mean:
            self.mean, between = self.mean.joined(self.weight, later.mean, later.weight)
        self.weight += later.weight
        norms = np.hypot(self.norms, later.norms)
        self._fit_units(np.hypot(norms, between), 0.0)
        later._set_units(self.gains, self.exponent)
        self.engine.absorb(later.engine)
        self.norms = norms
        self.steps += later.steps + 1
        self._take([ScaledRows.of_row(between)], _GAIN_DRIFT)

    def read(self, scale: np.ndarray | None = None) -> Readout:
        """A standardized sketch is read over its own standard deviations, or over `scale`."""
        whole = self.copy()
        if self.gains is not None and self.mean:
            norms = np.where(self.gains > 0, self.norms, 0)
            if scale is None:
                gains = self.signal_gains()
                scale = np.divide(1, gains, out=np.ones(self.spec.dim), where=gains > 0)
                norms *= gains > 0
            mean_row = np.zeros(self.spec.dim) if self.spec.center else math.sqrt(self.weight) * self.mean.high
            whole.norms = norms
            whole._set_units(1 / scale, self._exponent_for(np.hypot(norms, mean_row) / scale))
            whole._take([ScaledRows.of_row(mean_row)], math.inf)
        elif self.mean and not self.spec.center:
            whole._take([ScaledRows.of_row(math.sqrt(self.weight) * self.mean.high)], math.inf)
        rounding = relative_rounding(self.spec, whole.steps)
        mean = self.mean.high if self.mean and self.spec.center else None
        norms = whole.engine_norms()
        is_signal = norms > 0 if mean is None else (norms > 0) & self.varies()
        return Readout(whole.engine, norms, whole.exponent, rounding, self.weight, mean, scale, self.norms, is_signal)

    @property
    def rounding(self) -> float:
        return rounding_spread(self.is_single)

    def varies(self) -> np.ndarray:
        """Which columns do so by more than rounding."""
        return self.norms > self.rounding * math.sqrt(self.weight) * (np.abs(self.mean.high) if self.mean else 0.0)

    def signal_gains(self) -> np.ndarray:
        """One over each column's standard deviation. Zero for one that is constant but for rounding."""
        return self.gains_for(self.norms) * self.varies()

    @property
    def remembered(self) -> float:
        """About how many rows its weight stands for."""
        if half_life := self.spec.half_life_rows:
            return half_life / math.log(2)
        seconds = self.spec.half_life_seconds
        return (
            self.count * min(seconds / math.log(2) / max(self.latest - self.earliest, 1e-9), 1) if seconds else math.inf
        )

    @property
    def nbytes(self) -> int:
        return 256 + self.engine.nbytes + sum(array.nbytes for array in self._arrays().values())

    def state(self) -> State:
        state = State({name: getattr(self, name) for name in ("count", "weight", "exponent", "steps")}, self._arrays())
        if self.is_single:
            state.fields["is_single"] = 1
        if self.averaged:
            state.fields["averaged"] = self.averaged
        if self.spec.is_timed and self.count:
            state.fields |= {"earliest": self.earliest, "latest": self.latest}
        state.put("engine", self.engine.state())
        return state

    def restore(self, state: State) -> None:
        dim = self.spec.dim
        self.count = state.integer("count", 0, 2**62)
        self.steps = state.counter("steps")
        self.is_single = "is_single" in state.fields
        self.weight = state.number("weight", 0, 2 * self.count * MAX_WEIGHT)
        self.exponent = state.integer("exponent", LEAST_EXPONENT, 512)
        self.engine.restore(state.part("engine"))
        self.norms = state.array("norms", np.float64, (dim,))
        if self.norms.min() < 0 or safe_norm(self.norms) > 2 * math.sqrt(MAX_ENERGY if self.weight else 0):
            raise damaged("the column norms are out of range")
        if self.spec.is_timed and self.count:
            self.earliest = state.number("earliest", -MAX_TIME, MAX_TIME)
            self.latest = state.number("latest", self.earliest, MAX_TIME)
        if "averaged" in state.fields and not self.mean:
            self.averaged = state.number("averaged", 0, 2 * self.count * MAX_WEIGHT)
            self.average = state.array("average", np.float64, (dim,))
        if self.mean:
            self.mean = Mean(*state.array("mean", np.float64, (2, dim)))
            if max(abs(self.mean.high).max(), abs(self.mean.low).max()) > 2 * math.sqrt(MAX_ENERGY):
                raise damaged("the mean is out of range")
        if self.gains is not None:
            self.gains = state.array("gains", np.float64, (dim,))
        self._mend()

    def norm(self) -> float:
        """At least that of its weighted rows about zero. It may be infinite."""
        mean = np.abs(self.mean.high) + np.abs(self.mean.low) if self.mean else self.average
        mean_norm = safe_norm(mean) * math.sqrt(self.weight if self.mean else self.averaged)
        return (math.hypot if self.mean else max)(safe_norm(self.norms), mean_norm)

    def _mend(self) -> None:
        """Make a restored engine agree with the exact norms.

        Updates can widen any disagreement that a check would let through, so one is repaired and not refused.
        """
        with np.errstate(over="ignore"):
            norms = self.engine_norms()
        if not safe_norm(norms) <= _LARGEST_ENGINE_NORM or norms.min() < 0:
            raise damaged("the units do not fit the column norms")
        largest = self.engine.largest() if self.engine.is_sound(norms) else math.inf
        if largest and math.log2(largest) + 2 * self.exponent > _LARGEST_POWER:
            self.engine = self.engine.rebuilt(norms)
            self._fit_units(self.norms, math.inf)
        if self.gains is not None and self._has_drifted(gains := self.gains_for(self.norms), 2 * _GAIN_DRIFT):
            # Formats 2 and 3 may hold gains from before rows of no weight. Fading has put all columns off alike.
            with np.errstate(over="ignore"):
                ratio = float(self._ratios(gains).max())
            if not ratio * safe_norm(self.norms * self.gains) <= 2 * self.spec.dim * safe_norm(self.norms * gains):
                raise damaged("the gains do not fit the column norms")
            self._fit_units(self.norms, _GAIN_DRIFT)

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {"norms": self.norms} | ({"average": self.average} if self.averaged else {})
        if self.mean:
            arrays["mean"] = np.stack([self.mean.high, self.mean.low])
        if self.gains is not None:
            arrays["gains"] = self.gains
        return arrays

    def _average_in(self, means: np.ndarray | None, weight: float) -> None:
        if weight and means is not None:
            self.averaged += weight
            self.average = self.average + weight / self.averaged * (means - self.average)

    def _take(self, increments: list[ScaledRows], drift: float) -> None:
        norms = self.norms
        for increment in increments:
            norms = np.hypot(norms, increment.norms)
        self._fit_units(norms, drift)
        self.norms = norms
        for increment in increments:
            if self.gains is not None or self.exponent:
                increment = increment.scaled(self._in_engine_units(np.ones(self.spec.dim)))
            if increment.energy > LEAST_ENERGY:
                self.engine.take(increment)
                self.steps += 1 + len(increment) // (4 * self.spec.size)

    def engine_norms(self) -> np.ndarray:
        return self._in_engine_units(self.norms)

    def _in_engine_units(self, row: np.ndarray) -> np.ndarray:
        return (row if self.gains is None else row * self.gains) * 2.0**-self.exponent

    def gains_for(self, norms: np.ndarray) -> np.ndarray:
        size = np.abs(self.mean.high) if self.mean else 0.0
        spreads = norms / math.sqrt(max(self.weight - 1, 1))
        varies = spreads > np.maximum(_FADED_SPREAD * math.sqrt(min(self.weight, 1)) * size, _LEAST_SPREAD)
        return np.divide(1, spreads, out=np.zeros_like(spreads), where=varies)

    def _has_drifted(self, gains: np.ndarray, drift: float) -> bool:
        return bool((np.abs(self.gains - gains) > drift * gains).any())

    def _fit_units(self, norms: np.ndarray, drift: float) -> None:
        """Change the engine's units, if they will not suit columns of these norms."""
        gains = self.gains
        if gains is not None and drift < math.inf and self._has_drifted(true := self.gains_for(norms), drift):
            gains = true
        self._set_units(gains, self._exponent_for(norms if gains is None else norms * gains))

    def _exponent_for(self, norms: np.ndarray) -> int:
        norm = safe_norm(norms)
        if not norm or abs(math.log2(norm) - self.exponent) <= _COMFORTABLE:
            return self.exponent
        return 0 if abs(math.log2(norm)) < _COMFORTABLE else max(round(math.log2(norm)), LEAST_EXPONENT)

    def _set_units(self, gains: np.ndarray | None, exponent: int) -> None:
        shift = self.exponent - exponent
        ratios = self._ratios(gains) if gains is not None and (shift or gains is not self.gains) else None
        self.gains = gains
        self.exponent = exponent
        if ratios is not None:
            self.engine.scale_columns(np.ldexp(ratios, shift), safe_norm(self.engine_norms()) ** 2)
        elif shift:
            self.engine.scale(2.0 ** max(min(2 * shift, 1000), -1100))

    def _ratios(self, gains: np.ndarray) -> np.ndarray:
        """Of these gains to its own; zero for a column that the engine has nothing of."""
        assert self.gains is not None
        return np.divide(gains, self.gains, out=np.zeros_like(gains), where=(self.gains > 0) & (self.norms > 0))

    def _age(self, count: int, earliest: float, latest: float) -> None:
        """Before so many more rows, of those times, are added."""
        if half_life := self.spec.half_life_rows:
            self._fade(2.0 ** (-count / half_life))
        elif (half_life := self.spec.half_life_seconds) and latest > self.latest:
            self._fade(2.0 ** ((self.latest - latest) / half_life))
        self.earliest = min(self.earliest, earliest)
        self.latest = max(self.latest, latest)

    def _fade(self, factor: float) -> None:
        if factor == 1:
            return
        self.weight *= factor
        self.averaged *= factor
        # What has faded this far is dropped whole, before it underflows piece by piece.
        if not self.weight or safe_norm(self.engine_norms()) ** 2 * factor <= 1e-200:
            factor = 0.0
        self.norms = self.norms * math.sqrt(factor)
        self.engine.scale(factor)
