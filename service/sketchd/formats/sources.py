"""What every file reader takes and gives."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from sketch_core import Labels
from sketch_core.base import Input
from sketch_core.naming.names import AxisNames
from sketchd.formats.registry import FORMATS
from sketchd.model.batches import Batch


class ReadOptions(BaseModel):
    """What a user can settle about a file: flags of the CLI, and query parameters of REST.

    `None` leaves it to the reader, which refuses to guess when in doubt.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    filename: str | None = None
    format: str | None = None
    columns: str | None = None
    exclude: str | None = None
    triples: str | None = None
    weights: str | None = None
    time: str | None = None
    time_format: str | None = Field(None, max_length=100)
    ids: Literal["text", "exact", "index"] | None = None
    header: bool | None = None
    skip_lines: int = Field(0, ge=0, le=10**6)
    missing: Literal["refuse", "skip", "zero", "mean"] | FiniteFloat = "refuse"
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    quote: Literal['"', "'", "none"] | None = None
    comment: Literal["#", "%", ";", "!", "*", "@", "//", "none"] | None = None
    orient: Literal["columns", "index"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    base: int | None = Field(None, ge=0, le=1)

    @field_validator("format")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if name is not None and name not in FORMATS:
            raise ValueError(f"must be one of {', '.join(FORMATS)}")
        return name

    @field_validator("delimiter")
    @classmethod
    def _can_part_cells(cls, mark: str | None) -> str | None:
        if mark is not None and not (mark.isascii() and re.fullmatch(r'[^\w"\r\n\0]|tab|space|::', mark)):
            raise ValueError("must be tab, space, :: or one ASCII character that is no letter, digit or quote")
        return mark

    @property
    def is_for_tables(self) -> bool:
        return bool(self.named_columns) or self.missing != "refuse"

    @property
    def named_columns(self) -> list[str]:
        """All that the options call columns: names, numbers and ranges."""
        listings = filter(None, (self.columns, self.exclude, self.triples, self.weights, self.time))
        return [item.strip() for listing in listings for item in listing.split(",")]


@dataclass(frozen=True)
class Target:
    """What is known of the sketch that a file is read for."""

    wants: Input | None = None
    shape: tuple[int | None, int] | None = None
    labels: Labels | AxisNames = field(default_factory=Labels)
    has_data: bool = False
    max_bytes: int | None = None
    """For a file from others: the most that it may unpack to, and that a part read whole may take."""
    batch_bytes: int = 16 * 2**20
    is_open: bool = False
    """Then it has no shape, and ids are passed on as they stand."""
    roles: tuple[str, ...] = ()
    is_sharded: bool = False
    """Then a write cannot bring new names."""
    wants_lines: bool = False
    """Whether rows should come with the numbers of their lines."""
    keep: str | None = None
    """The columns that should come with the rows as they are, given as `columns` is; "" for row labels and times."""

    @property
    def width(self) -> int:
        """0 where it is not known."""
        return self.shape[1] if self.shape else 0


@dataclass(frozen=True)
class Source:
    holds: Input
    batches: Callable[[], Iterator[Batch]]
    """Reads from the start on each call. Values are checked, and a fault is named by its place in the file."""
    shape: tuple[int | None, int] | None
    """Rows always have a width. Updates have a shape only if the file or the target states one."""
    column_names: tuple[str, ...] = ()
    row_names: Callable[[], list[str]] | None = None
    """Reads the labels of all rows, where the file has any."""
    roles: tuple[str, ...] = ()
    """What the file calls i, j and delta, for a sketch that has no roles yet."""
    is_whole_matrix: bool = False
    """Whether its updates are the cells of rows, whose places depend on all the rows before them."""
    can_follow: bool = False
    """Whether its batches go on with the content's `later` lines."""
    list_name: str | None = None
    """Where the rows are one list column of a table, such as embeddings."""
    is_float32: bool = False
    """Whether a table holds its numbers so, or in less. Its rows come as float64 all the same."""
