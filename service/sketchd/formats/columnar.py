"""Parquet and Arrow files. A column of equally long lists, such as embeddings, counts as that many columns."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.arrow_sizes import unpacked_size
from sketchd.formats.cells import Notation
from sketchd.formats.content import Content
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables import Block, Table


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
                _require_within(size := size + max(batch.nbytes, batch.num_rows), content, target)
                batch.validate(full=True)
                if batch.num_rows:
                    yield batch

    first = next(batches(), None)
    if first is None:
        raise InvalidInput("holds no rows", content.name)
    with _reading(content, kind):
        index = (first.schema.pandas_metadata or {}).get("index_columns", [])
        parts = [(at, part) for at, column in enumerate(first.columns) for part in _parts(column)]
        names = tuple(first.schema.names[at] + ("" if part is None else f"[{part}]") for at, part in parts)
    lengths = {at: part + 1 for at, part in parts if part is not None}

    def blocks(wanted: Sequence[int], _: Sequence[int]) -> Iterator[Block]:
        done, step = 0, max(1, target.batch_bytes // (8 * len(wanted)))
        for piece in (batch.slice(start, step) for batch in batches() for start in range(0, len(batch), step)):

            def place(row: int, done: int = done) -> str:
                return f"{content.name}, row {done + row + 1}"

            for at in lengths.keys() & {parts[column][0] for column in wanted}:
                odd = pc.list_value_length(piece.column(at)).to_numpy(zero_copy_only=False) != lengths[at]
                if odd.any():
                    raise InvalidInput(
                        f"its list is not {lengths[at]} long, as the first is", place(int(np.argmax(odd)))
                    )
            chosen = (parts[column] for column in wanted)
            yield Block(
                [piece.column(at) if n is None else pc.list_element(piece.column(at), n) for at, n in chosen], place
            )
            done += len(piece)

    unused = tuple(at for at, name in enumerate(names) if name in index)
    numbered = names == tuple(map(str, range(len(names))))
    notation = Notation(options.decimal or ".", assumed=not options.decimal)
    return Table(content.name, () if numbered else names, len(names), blocks, unused, notation)


def _parts(column: pa.Array) -> Sequence[int | None]:
    is_list = (
        pa.types.is_list(column.type) or pa.types.is_large_list(column.type) or pa.types.is_fixed_size_list(column.type)
    )
    return range(pc.list_value_length(column[:1])[0].as_py() or 1) if is_list else [None]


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
