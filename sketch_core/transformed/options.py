"""The fields of a transformed spec, and what follows from them alone. The engines are built from these."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sketch_core.errors import SketchError
from sketch_core.spec import ByteCount, Extent, Spec
from sketch_core.transformed.transforms import Power, parse_transform
from sketch_core.validation import as_floats

Method = Literal["auto", "logsum", "polysum"]
# Exact for some 30 million counts.
DEFAULT_MEMORY = 64 * 2**20
DEFAULT_COLUMN_SHARE = 0.8
# A key is then exact in a float, and fits the stored formats.
MAX_CELLS = 2**52
MAX_NAMES = 2**26
"""On each axis of an open sketch, so that its cells stay within MAX_CELLS."""
HEADER_BYTES = 2048
"""Set aside from the budget, so that a snapshot fits it too."""


def _as_table(b: Any) -> Any:
    if b is None:
        return None
    table = as_floats(b, "spec.b")
    return (table[:, None] if table.ndim == 1 else table).tolist()


class TransformedOptions(Spec):
    kind: Literal["transformed"] = "transformed"
    shape: tuple[Extent, Extent] | None = Field(None, description="Leave it out, and ids are names and the axes grow.")
    memory: ByteCount = Field(DEFAULT_MEMORY, description='The budget: bytes, or a size such as "64MiB".')
    f: Annotated[str | dict[str, Any], BeforeValidator(lambda f: parse_transform(f, "spec.f").as_json())] = "log1p"
    method: Method = "auto"
    column_share: float = Field(
        DEFAULT_COLUMN_SHARE,
        strict=True,
        ge=0,
        le=1,
        description="Once A does not fit: how far sampling favours heavy rows and columns. 0 treats all cells alike.",
    )

    b: Annotated[list[list[float]] | None, BeforeValidator(_as_table)] = Field(
        None, description="For polysum alone: the B of every product, d × m."
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        height, width = self.matrix_shape()
        if self.is_open and self.method != "auto":
            raise SketchError(f"is required by the method {self.method}; only auto can grow", "spec.shape")
        if height * width > MAX_CELLS:
            raise SketchError(f"has more than 2^52 cells: {self.shape}", "spec.shape")
        if (self.method == "polysum") != (self.b is not None):
            raise SketchError("is required by the method polysum, and taken by no other", "spec.b")
        if self.b is not None and (len(self.b) != width or not self.b[0]):
            raise SketchError(f"must have {width} rows and at least one column", "spec.b")
        if self.b is not None and self.power < 0.1:
            raise SketchError('must be |x|^p with p from 0.1 to 2 for polysum, such as "sqrt"', "spec.f")
        return self

    @property
    def power(self) -> float:
        """p, where f is |x|^p; else 0."""
        f = parse_transform(self.f)
        return f.p if isinstance(f, Power) else 0.0

    def with_memory(self, memory: Any) -> Self:
        """The same spec with a budget that is no smaller."""
        try:
            raised = self.parse(self.as_json() | {"memory": memory})
        except SketchError as error:
            raise SketchError(error.cause, "memory") from None
        if raised.memory < self.memory:
            raise SketchError(f"can only be raised, and {raised.memory:,} is less than {self.memory:,}", "memory")
        if raised.memory > self.memory and self.method != "auto":
            raise SketchError(f"is fixed for the method {self.method}, whose layout depends on it", "memory")
        return raised

    def max_bytes(self) -> int:
        return self.memory

    def matrix_shape(self) -> tuple[int, int]:
        return self.shape or (MAX_NAMES, MAX_NAMES)

    @property
    def is_open(self) -> bool:
        return self.shape is None
