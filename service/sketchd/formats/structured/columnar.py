"""Parquet and Arrow files. A column of equally long lists, such as embeddings, counts as that many columns."""

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.structured.arrow_sizes import unpacked_size
from sketchd.formats.tables.cells import Notation
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.unpacking.content import Content

_LISTS = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
# A column of lists may start with nulls, but all of a large file is not read to find its length.
_SURVEYED_BATCHES = 16


def open_parquet(content: Content, options: ReadOptions, target: Target) -> Table:
    def read() -> Iterator[pa.RecordBatch]:
        with content.seekable() as stream:
            file = pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            groups = [file.metadata.row_group(at) for at in range(file.metadata.num_row_groups)]
            values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
            _require_within(max(values, sum(group.total_byte_size for group in groups)), content, target)
            rows = max(1, target.batch_bytes * file.metadata.num_rows // (8 * values or 1))
            yield from file.iter_batches(rows, use_threads=False)

    return _open(content, read, "Parquet", options, target)


def open_arrow(content: Content, options: ReadOptions, target: Target) -> Table:
    def read() -> Iterator[pa.RecordBatch]:
        with content.seekable() as stream:
            if content.head.startswith(b"ARROW1"):
                file = pa.ipc.open_file(stream)
                yield from map(file.get_batch, range(file.num_record_batches))
            else:
                yield from pa.ipc.open_stream(stream)

    if target.max_bytes is not None:
        with _reading(content, "Arrow"):
            _require_within(unpacked_size(content.buffer(), target.max_bytes), content, target)
    return _open(content, read, "Arrow", options, target)


def _open(
    content: Content, read: Callable[[], Iterator[pa.RecordBatch]], kind: str, options: ReadOptions, target: Target
) -> Table:
    def batches() -> Iterator[pa.RecordBatch]:
        size = 0
        with _reading(content, kind):
            for batch in read():
                size += max(batch.nbytes, batch.num_rows)
                _require_within(size, content, target)
                batch.validate(full=True)
                if batch.num_rows:
                    yield batch

    first = next(batches(), None)
    if first is None:
        raise InvalidInput("holds no rows", content.name)
    with _reading(content, kind):
        index = (first.schema.pandas_metadata or {}).get("index_columns", [])
        lengths = _lengths_of_lists(batches())
        parts = [(at, n) for at in range(first.num_columns) for n in (range(lengths[at]) if at in lengths else [None])]
        names = tuple(first.schema.names[at] + ("" if part is None else f"[{part}]") for at, part in parts)

    def blocks(wanted: Sequence[int], _: Sequence[int], kept: Sequence[int] = ()) -> Iterator[TableRows]:
        done = 0
        step = max(1, target.batch_bytes // (8 * len(wanted)))
        for piece in (batch.slice(start, step) for batch in batches() for start in range(0, len(batch), step)):
            block = TableRows([], f"{content.name}, row", partial(range, done + 1, done + len(piece) + 1))
            lists = {
                at: _even_lists(piece.column(at), lengths[at], block)
                for at in lengths.keys() & {parts[column][0] for column in wanted}
            }
            chosen = (parts[column] for column in wanted)
            yield block._replace(
                columns=[piece.column(at) if n is None else pc.list_element(lists[at], n) for at, n in chosen],
                kept=[piece.column(parts[column][0]) for column in kept],
            )
            done += len(piece)

    labels = tuple(at for at, name in enumerate(names) if name in index)
    data_names = [name for name in names if name not in index]
    is_numbered = data_names == list(map(str, range(len(data_names))))
    notation = Notation(options.decimal or ".", assumed=not options.decimal)
    types = [field.type.value_type if at in lengths else field.type for at, field in enumerate(first.schema)]
    is_float32 = [pa.types.is_float32(each) or pa.types.is_float16(each) for each in types]
    own_names = first.schema.names
    return Table(
        content,
        () if is_numbered else names,
        len(names),
        blocks,
        notation,
        labels,
        own_names=tuple(own_names[at] for at, _ in parts),
        float32_columns=frozenset(column for column, (at, _) in enumerate(parts) if is_float32[at]),
    )


def _lengths_of_lists(batches: Iterator[pa.RecordBatch]) -> dict[int, int]:
    """For each column of lists, the length of its first that is neither null nor empty."""
    lengths: dict[int, int] = {}
    for batch in itertools.islice(batches, _SURVEYED_BATCHES):
        for at, column in enumerate(batch.columns):
            if any(test(column.type) for test in _LISTS) and not lengths.get(at):
                found = pc.list_value_length(column).fill_null(0).to_numpy()
                lengths[at] = int(found[(found > 0).argmax()])
        if all(lengths.values()):
            break
    return {at: length or 1 for at, length in lengths.items()}


def _even_lists(column: pa.Array, length: int, block: TableRows) -> pa.Array:
    """With null for an empty list: both are missing."""
    found = pc.list_value_length(column).fill_null(0).to_numpy()
    if (is_odd := (found != length) & (found != 0)).any():
        raise InvalidInput(f"its list is not {length} long, as the first is", block.place(int(is_odd.argmax())))
    return column if found.all() else column.take(pa.array(np.arange(len(column)), mask=found == 0))


def _require_within(size: int, content: Content, target: Target) -> None:
    if target.max_bytes is not None and size > target.max_bytes:
        raise TooLarge(f"unpacks to more than the limit of {target.max_bytes:,} bytes", content.name)


@contextmanager
def _reading(content: Content, kind: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except (pa.ArrowException, OSError, ValueError, AttributeError, EOFError, struct.error) as error:
        raise Malformed(f"is not a readable {kind} file ({str(error)[:200]})", content.name) from None
