"""The other factor of a product, from a file that may name its lines."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketch_core import Labels
from sketch_core.naming.alignment import find_names, order_by_name
from sketchd.cli.arguments.inputs import as_dense, contents_of, whole_matrix
from sketchd.cli.results.output import print_note
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.batching import row_names
from sketchd.formats.tables.number_columns import holds
from sketchd.formats.tables.parts import stacked
from sketchd.formats.tables.table import Table


class Factor(NamedTuple):
    matrix: np.ndarray
    names: list[list[str]]
    """What the file calls its rows and its columns, as far as it says."""


def read_factor(path: Path, options: ReadOptions, known: Sequence[str], length: int, *, inner_axis: int) -> Factor:
    """B in A·B, whose `inner_axis` is 0, or C in C·A. It has `length` lines, of which the first have the `known` names.

    The file may give those names in its header or in a column, and is turned to fit. One row of `length` numbers is a
    vector, as an npy file of one axis is.
    """
    contents = contents_of([path])
    expected = Target("rows", labels=Labels(columns=tuple(known)))
    parts = files.open_parts(contents, options, expected)
    labels: list[str] = []
    if known and not isinstance(parts[0], tuple):
        labels, options = _row_labels(stacked(parts), options, known)
    source = files.source_of(parts, options, Target("rows"))
    batch = whole_matrix(source, path)
    matrix = as_dense(batch.rows)
    if labels and len(labels) != len(matrix):
        raise InvalidInput("a factor's rows cannot be skipped; fill them with --missing 0", str(path))
    axes = [labels, list(source.column_names)]
    names = [labels or (source.row_names() if source.row_names else []), axes[1]]
    is_related = [any(at is not None for at in find_names(known, axis)) for axis in axes]
    if is_related[1 - inner_axis] and not is_related[inner_axis]:
        matrix = matrix.T
        axes = axes[::-1]
        names = names[::-1]
    with contents[0].naming_faults():
        order = order_by_name(axes[inner_axis], known, strict=False, line="line")
    if order.warning:
        print_note(f"{path}: {order.warning}")
    elif any(is_related):
        matrix = matrix if order.positions is None else matrix.take(order.positions, inner_axis)
        matrix = np.pad(matrix, [(0, (length - len(known)) * (axis == inner_axis)) for axis in (0, 1)])
        return Factor(matrix.ravel() if batch.rows.shape[0] == 1 and not labels else matrix, names)
    return Factor(matrix[0] if matrix.shape == (1, length) else matrix, names)


def _row_labels(table: Table, options: ReadOptions, known: Sequence[str]) -> tuple[list[str], ReadOptions]:
    """From the column of row labels, or else a first or last one with names; and options that leave it out."""
    if len(table.labels) == 1:
        return row_names(table, table.labels[0]), options
    for column in (0, table.width - 1) if table.width > 1 else ():
        block = next(table.blocks([column], [column]), None)
        if block is None or pa.types.is_floating(block.columns[0].type):
            continue
        labels = row_names(table, column)
        is_text = holds(block.columns[0]) != "numbers"
        is_numbered = bool(table.names) and len(labels) == len(known) and set(labels) == set(known)
        if is_text or is_numbered:
            left_out = ",".join(filter(None, [options.exclude, f"{column + 1}-{column + 1}"]))
            return labels, options.model_copy(update={"exclude": left_out})
    return [], options
