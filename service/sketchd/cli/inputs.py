"""Files as the commands open them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketchd.batches import RowBatch
from sketchd.cli.output import print_note
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.content import Content
from sketchd.formats.sources import ReadOptions, Source, Target


def open_source(content: Content, options: ReadOptions, target: Target) -> Source:
    source = files.open_content(content, options, target)
    for note in source.notes:
        print_note(note)
    return source


def read_matrix(path: Path, options: ReadOptions | None = None, target: Target | None = None) -> Any:
    """A whole file as one dense or sparse matrix."""
    source = open_source(Content.of_path(path), options or ReadOptions(), target or Target("rows"))
    batch = files.joined(list(source.batches()), source.shape[1] if source.shape else 0)
    if not isinstance(batch, RowBatch) or not len(batch):
        raise InvalidInput("must hold a matrix", str(path))
    return batch.rows


def read_dense(path: Path, options: ReadOptions | None = None) -> np.ndarray:
    matrix = read_matrix(path, options)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def read_factor(path: Path, options: ReadOptions, length: int) -> np.ndarray:
    """One row of `length` numbers is a vector, as an npy file of one axis is."""
    matrix = read_dense(path, options)
    return matrix[0] if matrix.shape == (1, length) else matrix
