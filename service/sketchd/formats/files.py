"""The one way to read a user's files, for the CLI and for REST."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sketch_core import Labels
from sketch_core.naming.alignment import UPDATE_FIELDS
from sketch_core.naming.texts import Texts
from sketchd.errors import InvalidInput
from sketchd.formats import whole_matrix
from sketchd.formats.detection import detect, zip_format
from sketchd.formats.notes import Notes
from sketchd.formats.registry import FORMATS
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.unpacking import folders
from sketchd.formats.unpacking.content import Content
from sketchd.model.batches import ROW_EXTRAS, Batch, RowBatch, UpdateBatch

if TYPE_CHECKING:
    from sketchd.formats.tables.table import Table

Part: TypeAlias = "Table | tuple[Content, str]"
"""One file: a table in the layout of the first, or else its content and its format."""


def open_content(content: Content, options: ReadOptions | None = None, target: Target | None = None) -> Source:
    options, target = options or ReadOptions(), target or Target()
    return source_of(open_parts([content], options, target), options, target)


def one_file(path: Path, notes: Notes) -> Content:
    """For a caller that reads text in its own way. It may be alone in a zip archive."""
    content, *others = _members(Content.of_path(path, notes))
    if others:
        raise InvalidInput("holds several files; unpack it first", str(path))
    return content


def open_table(content: Content, options: ReadOptions, target: Target | None = None) -> "Table | None":
    """For a caller that wants the cells themselves. `None` for a format that has no columns to choose from."""
    parts = open_parts([content], options, target or Target())
    if isinstance(parts[0], tuple):
        return None
    from sketchd.formats.tables.parts import stacked

    return stacked(parts)


def open_parts(contents: Sequence[Content], options: ReadOptions, target: Target) -> list[Part]:
    """The files that make one table. A zip archive stands for those in it."""
    parts: list[Any] = []
    for content in itertools.chain.from_iterable(map(_members, contents)):
        if not content.head:
            raise InvalidInput("is empty", content.name)
        name = detect(content, options)
        if parts and FORMATS[name].is_table == isinstance(parts[0], tuple):
            raise InvalidInput("cannot be read with the files before it, as only some are tables", content.name)
        if FORMATS[name].is_table:
            from sketchd.formats.tables.parts import like_first

            table = FORMATS[name].read()(content, options, target)
            parts.append(like_first(table, parts[0]) if parts else table)
        elif target.keep:
            raise InvalidInput(f"--keep is for tables, and this is {name}", content.name)
        elif options.is_for_tables:
            cause = (
                f"--columns, --exclude, --triples, --weights, --time and --missing are for tables, and this is {name}"
            )
            raise InvalidInput(cause, content.name)
        else:
            parts.append((content, name))
    if not parts:
        raise InvalidInput("holds no data", "the folder")
    return parts


def source_of(
    parts: Sequence[Any], options: ReadOptions, target: Target, reached: Callable[[int], Any] = int
) -> Source:
    """Of several parts, each one's number goes to `reached` before its batches come. No batch spans two."""
    if isinstance(parts[0], tuple):
        content = parts[0][0]
        source = _chained(parts, options, target, reached)
    else:
        from sketchd.formats.tables import batching
        from sketchd.formats.tables.parts import stacked

        content = parts[0].content
        source = batching.source_of(stacked(parts, reached), options, target)
    has_places = bool(target.shape and target.shape[0])
    for_rows = {"--weights": options.weights, "--time": options.time, "--missing mean": options.missing == "mean"}
    flag = next((flag for flag, value in for_rows.items() if value), None)
    if flag and (has_places or "updates" in (source.holds, target.wants)):
        raise InvalidInput(f"{flag} is for the rows of a covariance sketch, not for updates", content.name)
    if source.holds == "rows" and (target.wants == "updates" or (has_places and target.wants)):
        source = whole_matrix.with_index(source, target, content.name, content.notes)
        return whole_matrix.as_cells(source) if target.wants == "updates" else source
    return source


def _members(content: Content) -> list[Content]:
    is_collection = content.head.startswith(b"PK\3\4") and not zip_format(content)
    return folders.of_zip(content) if is_collection else [content]


def _chained(
    parts: Sequence[tuple[Content, str]], options: ReadOptions, target: Target, reached: Callable[[int], Any]
) -> Source:
    """Files of arrays, one below the other. Each is opened when its turn comes, since an open one holds memory."""

    def opened(part: tuple[Content, str], target: Target) -> Source:
        return FORMATS[part[1]].read()(part[0], options, target)

    first = opened(parts[0], target)
    if len(parts) == 1:
        return first
    if parts[0][1] == "svmlight" and not target.shape:  # only its largest index tells its width
        if options.base is None:
            raise InvalidInput("several svmlight files need --base 0 or --base 1", parts[0][0].name)
        target = dataclasses.replace(target, shape=(None, max((opened(p, target).shape or (0, 0))[1] for p in parts)))
        first = opened(parts[0], target)

    def batches() -> Iterator[Batch]:
        for number, part in enumerate(parts):
            reached(number)
            source = opened(part, target)
            if source.holds != first.holds or (source.shape or (0, 0))[1] != (first.shape or (0, 0))[1]:
                cause = f"must hold {first.holds} as wide as those of {parts[0][0].name}"
                raise InvalidInput(cause, part[0].name)
            yield from source.batches()

    shape = (None, first.shape[1]) if first.holds == "rows" and first.shape else first.shape
    return Source(first.holds, batches, shape)


def survey(batches: Iterator[Batch]) -> tuple[int, tuple[int, int]]:
    """The count of rows or updates, and the least matrix that holds them."""
    count = 0
    height = 1
    width = 1
    for batch in batches:
        count += len(batch)
        if isinstance(batch, RowBatch):
            height = count
            width = batch.rows.shape[1]
        elif len(batch):
            height, width = max(height, int(np.max(batch.i)) + 1), max(width, int(np.max(batch.j)) + 1)
    return count, (height, width)


def joined(parts: list[Any], width: int) -> Batch:
    """All of a file's batches as one."""
    labels = Labels(
        *(tuple(name for part in parts for name in getattr(part.new_labels, axis)) for axis in ("rows", "columns"))
    )
    if parts and isinstance(parts[0], UpdateBatch):
        i, j, delta = (_concatenated([getattr(part, name) for part in parts]) for name in UPDATE_FIELDS)
        return UpdateBatch(i, j, delta, labels, parts[0].is_located, roles=parts[0].roles)
    rows = [part.rows for part in parts] or [np.empty((0, width))]
    is_sparse = any(map(sp.issparse, rows))
    batch = RowBatch(
        sp.vstack(list(map(sp.csr_array, rows)), "csr") if is_sparse else np.concatenate(rows), None, labels
    )
    batch.missing = parts[0].missing if parts else None
    for name in (*ROW_EXTRAS, "lines"):
        if parts and getattr(parts[0], name) is not None:
            setattr(batch, name, np.concatenate([getattr(part, name) for part in parts]))
    return batch


def _concatenated(parts: list[Any]) -> Any:
    return Texts.joined(parts) if isinstance(parts[0], Texts) else np.concatenate(parts)
