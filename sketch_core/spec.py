"""What all specs share: strict fields, sizes in bytes, and errors that name the field."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from sketch_core.errors import SketchError, quoted

_UNITS = {"": 1, "b": 1} | {
    f"{letter}{suffix}": base ** (power + 1)
    for power, letter in enumerate("kmgt")
    for suffix, base in (("b", 1000), ("ib", 1024))
}


def _whole(value: Any) -> Any:
    if isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return value


def parse_bytes(value: Any) -> Any:
    """A number of bytes from text such as "64MiB" or "1.5 GB"; other values pass through."""
    if not isinstance(value, str):
        return _whole(value)
    match = re.fullmatch(r"\s*(\d{1,18}(?:\.\d{1,9})?)\s*([a-z]*)\s*", value.lower())
    if not match or match[2] not in _UNITS:
        raise ValueError('should be a number of bytes, or a size such as "64MiB" or "500MB"')
    return int(Fraction(match[1]) * _UNITS[match[2]])


# Indices fit int32.
MAX_EXTENT = 2**31 - 1
MAX_SHARDS = 64
DEFAULT_RANK = 10

Extent = Annotated[int, Field(strict=True, ge=1, le=MAX_EXTENT), BeforeValidator(_whole)]
Count = Annotated[int, Field(strict=True, ge=1, le=2**53), BeforeValidator(_whole)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**63), BeforeValidator(_whole)]
ByteCount = Annotated[int, Field(strict=True, ge=1, le=2**48), BeforeValidator(parse_bytes, int | str)]


class Choice(NamedTuple):
    """A field that most users decide on. A form shows it; the command line falls back on it if it is required."""

    field: str
    label: str
    suggested: bool | int | str
    hint: str = ""


class Spec(BaseModel):
    """The JSON object that makes a sketch, in the library and in the service alike.

    A kind whose rows are appended without end has the field `dim`, and any other has `shape`. That is all that the
    clients know of a kind. Where `shape` may be left out, that makes an open sketch.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    purpose: ClassVar[str] = ""
    """A few words for a menu of kinds."""
    choices: ClassVar[tuple[Choice, ...]] = ()

    kind: str
    seed: Seed = Field(0, description="Source of all the sketch's randomness.")
    shards: Extent | None = Field(None, le=MAX_SHARDS, description="In the service: spread writes over this many.")

    @classmethod
    def parse(cls, fields: Mapping[str, Any]) -> Self:
        given = dict(fields)
        # The service shows an open sketch's spec to older clients with a null dim, and they may send it back.
        if "dim" not in cls.model_fields and given.get("dim") is None:
            given.pop("dim", None)
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise first_fault(error, "spec") from None

    @classmethod
    def fields_for(cls, shape: tuple[int | None, int]) -> dict[str, Any]:
        """The required fields, for a matrix of this shape."""
        known = cls.model_fields
        required = {choice.field: choice.suggested for choice in cls.choices if known[choice.field].is_required()}
        return required | ({"dim": shape[1]} if "dim" in known else {"shape": shape})

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)

    def max_bytes(self) -> int:
        """The most memory that a sketch of this spec holds between calls, found without making one."""
        raise NotImplementedError

    def peak_bytes(self) -> int:
        """About the most that it takes during an update or a query, besides the call's own input and answer."""
        return 3 * self.max_bytes()

    def matrix_shape(self) -> tuple[int | None, int]:
        """The largest shape that A can have; its height is `None` where rows are appended without end."""
        fields = vars(self)
        return (None, fields["dim"]) if "dim" in fields else fields["shape"]

    def default_rank(self) -> int:
        """How many factors to give to a caller who does not say."""
        return min(DEFAULT_RANK, getattr(self, "size", DEFAULT_RANK), *filter(None, self.matrix_shape()))

    @property
    def needs_times(self) -> bool:
        """Whether its state depends on when its rows came, so that a replay must be told."""
        return False

    @property
    def is_open(self) -> bool:
        """Whether all ids are names, and the axes grow with them."""
        return False


def first_fault(error: ValidationError, root: str) -> SketchError:
    """Pydantic's first complaint as a `SketchError` whose place starts at `root`."""
    fault = error.errors(include_url=False)[0]
    raised = fault.get("ctx", {}).get("error")
    if isinstance(raised, SketchError) and raised.place:
        return raised
    place = root + "".join(f"[{step}]" if isinstance(step, int) else f".{step[:60]}" for step in fault["loc"])
    if fault["type"] == "missing":
        return SketchError("is required", place)
    if fault["type"] == "extra_forbidden":
        return SketchError("is not a known field", place)
    cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return SketchError(f"{cause} (got {quoted(fault['input'])})" if fault["loc"] else cause, place)
