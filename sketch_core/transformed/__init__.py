"""Sketches of entrywise transformed matrices, after Liang, Song, Wang, Yang and Yang (2020).

`sketch` is the way in. Each of these may use only those after it: `spec` or `ranking`, `engines`,
`format1` or `factoring`, `estimates`, `storage`, `options`, `transforms`, `kernels`.
"""

from sketch_core.transformed.multipass import multipass_factors
from sketch_core.transformed.sketch import TransformedSketch
from sketch_core.transformed.spec import TransformedSpec

__all__ = ["TransformedSketch", "TransformedSpec", "multipass_factors"]
