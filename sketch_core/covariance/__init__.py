"""Covariance sketches: Frequent Directions and its relatives.

`sketch` is the way in. Each of these may use only those after it: `stream`, `monitor` or `queries`, `format1`,
`spec`, `timelines`, `ingest`, `engines`, `algebra`, `options`.
"""

from sketch_core.covariance.sketch import FrequentDirections
from sketch_core.covariance.spec import CovarianceSpec

__all__ = ["CovarianceSpec", "FrequentDirections"]
