"""Sketches of entrywise transformed matrices, after Liang, Song, Wang, Yang and Yang (2020)."""

from sketch_core.transformed.passes import multipass_factors
from sketch_core.transformed.sketch import TransformedSketch
from sketch_core.transformed.spec import TransformedSpec

__all__ = ["TransformedSketch", "TransformedSpec", "multipass_factors"]
