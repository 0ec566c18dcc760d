"""Covariance sketches: Frequent Directions and its relatives."""

from sketch_core.covariance.sketch import FrequentDirections
from sketch_core.covariance.spec import CovarianceSpec

__all__ = ["CovarianceSpec", "FrequentDirections"]
