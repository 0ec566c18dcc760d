"""Files as the commands open them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketchd.cli.results.output import print_note
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.notes import Notes
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.unpacking import folders
from sketchd.formats.unpacking.content import Content
from sketchd.model.batches import RowBatch


def contents_of(paths: Sequence[Path]) -> list[Content]:
    """A folder stands for its files. What the readers note goes to standard error."""
    notes = Notes(print_note)
    return [content for path in paths for content in folders.of_path(path, notes)]


def open_source(contents: Sequence[Content], options: ReadOptions, target: Target) -> Source:
    return files.source_of(files.open_parts(contents, options, target), options, target)


def read_rows(path: Path, options: ReadOptions | None = None, target: Target | None = None) -> RowBatch:
    """A whole file as one dense or sparse matrix."""
    return whole_matrix(open_source(contents_of([path]), options or ReadOptions(), target or Target("rows")), path)


def read_matrix(path: Path, options: ReadOptions | None = None) -> Any:
    return read_rows(path, options).rows


def read_dense(path: Path, options: ReadOptions | None = None) -> np.ndarray:
    return as_dense(read_matrix(path, options))


def whole_matrix(source: Source, path: Path) -> RowBatch:
    batch = files.joined(list(source.batches()), source.shape[1] if source.shape else 0)
    if not isinstance(batch, RowBatch) or not len(batch):
        raise InvalidInput("must hold a matrix", str(path))
    return batch


def as_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix
