"""svmlight files."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import quoted
from sketch_core.spec import MAX_EXTENT
from sketchd.errors import InvalidInput
from sketchd.formats.detection import suffix_of
from sketchd.formats.registry import SUFFIXES
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.tables.cells import POINT
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import Text
from sketchd.model.batches import RowBatch

_ENTRY = re.compile(r"([0-9]{1,10}):([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")


def open_svmlight(content: Content, options: ReadOptions, target: Target) -> Source:
    """The features are the rows; labels and query ids are left out."""
    text = Text(content, options.encoding)
    height = 0
    least = MAX_EXTENT
    most = 0
    for columns, _ in _svmlight_rows(text):
        height += 1
        least = min([least, *columns])
        most = max([most, *columns])
    base = options.base
    width = target.shape and target.shape[1]
    if base is None and least and width and most != width and target.has_data:
        raise InvalidInput("its indices may count from 0 or from 1; give --base 0 or --base 1", text.name)
    base = min(least, 1) if base is None else base
    width = width or max(most + 1 - base, 1)
    if least < base or most - base >= width:
        raise InvalidInput(f"has indices from {least} to {most}, outside {base} to {width - 1 + base}", text.name)

    def batches() -> Iterator[RowBatch]:
        rows = []
        size = 0
        for row in itertools.chain(_svmlight_rows(text), [None]):
            if row is not None:
                rows.append(row)
                size += 64 * len(row[0]) + 256
            if rows and (row is None or size > target.batch_bytes):
                starts = np.cumsum([0, *(len(columns) for columns, _ in rows)])
                columns, values = (np.fromiter(itertools.chain(*part), float) for part in zip(*rows, strict=True))
                yield RowBatch(sp.csr_array((values, columns.astype(np.int64) - base, starts), (len(rows), width)))
                rows = []
                size = 0

    if not options.format and SUFFIXES.get(suffix_of(content.name)) != "svmlight":
        content.notes.say("format", f"{text.name} is read as svmlight, without its labels; --format csv overrides this")
    return Source("rows", batches, (height, width))


def _svmlight_rows(text: Text) -> Iterator[tuple[list[int], list[float]]]:
    for number, line in enumerate(text.lines(), 1):
        if not (tokens := line.partition("#")[0].strip("\x1a").split()):
            continue
        is_label = all(POINT.number(part) is not None for part in tokens[0].split(","))
        columns = []
        values = []
        for token in tokens[is_label:]:
            if entry := _ENTRY.fullmatch(token):
                columns.append(int(entry[1]))
                values.append(float(entry[2]))
            elif not token.startswith("qid:"):
                raise InvalidInput(f"must be index:value, not {quoted(token)}", f"{text.name}, line {number}")
        if (
            float("inf") in map(abs, values)
            or max(columns, default=0) >= MAX_EXTENT
            or len(set(columns)) < len(columns)
        ):
            raise InvalidInput("has an index twice, or a number that is out of range", f"{text.name}, line {number}")
        yield columns, values
