"""The fitted attributes of `SketchPCA`: worked out from its sketch when first read, and open to assignment."""

import copy
import numbers
import warnings
from typing import Any

import numpy as np

from sketch_core.covariance.queries import answers
from sketch_core.covariance.sketch import FrequentDirections
from sketch_core.covariance.spec import CovarianceSpec


def is_share(n_components: Any) -> bool:
    return isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1


def most_components(spec: CovarianceSpec) -> int:
    return spec.dim if spec.keeps_gram else min(spec.size, spec.dim)


class Fitted:
    """The attributes since the last batch. The sketch is passed in, since the caller may replace it or add to it."""

    def __init__(self, wanted: int | float | None = None, extra_weight: float = 0, assigned: Any = ()) -> None:
        self.wanted = wanted
        """`n_components` as it was at the last batch."""
        self.extra_weight = extra_weight
        """The sum of the rows' weights, less their number."""
        self.values: dict[str, Any] = dict(assigned)
        self._own: dict[str, Any] = {}
        """The sketch's values, kept apart so that a change in place shows."""
        self._source: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, (self.wanted, self.extra_weight, self.assigned())

    def get(self, name: str, sketch: FrequentDirections | None) -> Any:
        """Raises `KeyError` for an attribute that was never assigned, if there is no sketch."""
        if sketch is not None and name == "n_samples_seen_":  # this one needs no factoring
            return self.values.get(name, sketch.summary()["rows"] + self.extra_weight)
        if sketch is not None and sketch._read() is not self._source:
            own = _attributes_of(sketch, self.wanted)
            self.values = copy.deepcopy(own) | self.assigned()
            self._own = own
            self._source = sketch._read()
        return self.values[name]

    def assigned(self) -> dict[str, Any]:
        """The attributes that the caller has set, or changed in place."""
        own = self._own
        return {name: v for name, v in self.values.items() if name not in own or not np.array_equal(v, own[name])}

    def first_conflict(self, sketch: FrequentDirections | None) -> str | None:
        """An assigned attribute that more rows would overwrite. The components' signs carry no information."""
        if not self.assigned():
            return None
        if sketch is not None:
            self.get("components_", sketch)
        for name, value in self.assigned().items():
            own = self._own.get(name)
            if name != "components_" or own is None or np.shape(value) != own.shape:
                return name
            if not ((value == own).all(axis=1) | (value == -own).all(axis=1)).all():
                return name
        return None


def _attributes_of(sketch: FrequentDirections, wanted: int | float | None) -> dict[str, Any]:
    spec = sketch.spec
    count = _count_for_share(sketch, wanted) if is_share(wanted) else int(wanted or min(spec.size, spec.dim))
    factors = sketch.factors(count)
    return {
        "components_": factors.right,
        "singular_values_": factors.singular_values,
        "explained_variance_": factors.explained_variance,
        "explained_variance_ratio_": factors.explained_variance_ratio,
        "noise_variance_": answers.noise_variance(sketch._read(), count),
        "mean_": factors.mean,
        "var_": answers.column_variances(sketch._read()),
        "scale_": factors.scale,
        "error_bound_": factors.error_bound,
        "n_components_": count,
    }


def _count_for_share(sketch: FrequentDirections, share: Any) -> int:
    most = most_components(sketch.spec)
    shares = np.cumsum(np.asarray(sketch.factors(most).explained_variance_ratio))
    if not shares[-1]:
        return 1
    if shares[-1] < share and most < sketch.spec.dim:
        cause = f"the sketch's {most} components explain {shares[-1]:.1%} of the variance, not {share:.1%}"
        warnings.warn(f"n_components: {cause}; give a larger size", stacklevel=2)
    return min(int(np.searchsorted(shares, share, side="right")) + 1, most)
