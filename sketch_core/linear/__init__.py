"""Linear sketches of a matrix, after Clarkson and Woodruff (2009, 2017)."""

from sketch_core.linear.embeddings import count_sketch, gaussian_sketch, sparse_jl_sketch
from sketch_core.linear.one_sided import one_sided_factors
from sketch_core.linear.sketch import LinearSketch
from sketch_core.linear.spec import LinearSpec

__all__ = ["LinearSketch", "LinearSpec", "count_sketch", "gaussian_sketch", "one_sided_factors", "sparse_jl_sketch"]
