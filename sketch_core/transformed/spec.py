"""The spec of a transformed sketch."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sketch_core.errors import SketchError
from sketch_core.spec import ByteCount, Extent, Spec
from sketch_core.transformed.transforms import parse_transform

Method = Literal["auto"]
DEFAULT_MEMORY = 64 * 2**20
DEFAULT_COLUMN_SHARE = 0.8
MAX_CELLS = 2**52
HEADER_BYTES = 2048
"""Set aside from the budget, so that a snapshot fits it too."""


class TransformedSpec(Spec):
    """A sketch of a matrix A under (i, j, Δ) updates, for questions about f(A)."""

    kind: Literal["transformed"] = "transformed"
    shape: tuple[Extent, Extent]
    memory: ByteCount = Field(DEFAULT_MEMORY, description='The budget: bytes, or a size such as "64MiB".')
    f: Annotated[str | dict[str, Any], BeforeValidator(lambda f: parse_transform(f, "spec.f").as_json())] = "log1p"
    method: Method = "auto"
    column_share: float = Field(
        DEFAULT_COLUMN_SHARE,
        strict=True,
        ge=0,
        le=1,
        description="Once A does not fit: the memory for whole columns, which factors need. Products need the rest.",
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        from sketch_core.transformed.methods import ENGINES

        if self.shape[0] * self.shape[1] > MAX_CELLS:
            raise SketchError(f"has more than 2^52 cells: {self.shape}", "spec.shape")
        if self.memory < (least := ENGINES[self.method].least_memory(self)):
            cause = f"{self.memory:,} bytes is too little for the shape {self.shape}; the least is {least:,}"
            raise SketchError(cause, "spec.memory")
        return self

    def max_bytes(self) -> int:
        return self.memory

    def matrix_shape(self) -> tuple[int, int]:
        return self.shape
