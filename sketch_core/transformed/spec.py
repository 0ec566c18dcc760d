"""The spec of a transformed sketch: its options, once their engine is known to fit the budget."""

from typing import Self

from pydantic import model_validator

from sketch_core.errors import SketchError
from sketch_core.spec import Choice
from sketch_core.transformed.engines.methods import ENGINES
from sketch_core.transformed.options import TransformedOptions


class TransformedSpec(TransformedOptions):
    """A sketch of a matrix A under (i, j, Δ) updates, for questions about f(A)."""

    purpose = "factors of f(counts)"
    choices = (
        Choice("memory", "Memory", "64MiB", "Exact while the matrix fits"),
        Choice("f", "Transform", "log1p", "Such as log1p or sqrt"),
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.memory < (least := ENGINES[self.method].least_memory(self)):
            what = "an open sketch" if self.is_open else f"the shape {self.shape}"
            cause = f"{self.memory:,} bytes is too little for {what}; the least is {least:,}"
            raise SketchError(cause, "spec.memory")
        return self
