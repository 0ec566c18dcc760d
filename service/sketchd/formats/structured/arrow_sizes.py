"""What an Arrow file would unpack to, read from its metadata: Arrow's own reader decompresses before it tells."""

import struct
from collections.abc import Iterator

import pyarrow as pa

# Field numbers in the format's Message.fbs and File.fbs.
_HEADER = 2
_DICTIONARY_DATA = 1
_BUFFERS = 2
_COMPRESSION = 3
_FOOTER_BLOCKS = (2, 3)


def unpacked_size(data: memoryview, limit: int) -> int:
    """Counts no further once it is past `limit`."""
    size = 0
    for message in _messages(data):
        if message.type in ("record batch", "dictionary"):
            size += len(message.metadata) + _body_size(message)
        if size > limit:
            break
    return size


def _messages(data: memoryview) -> Iterator[pa.ipc.Message]:
    if data[:6] != b"ARROW1":
        yield from pa.ipc.MessageReader.open_stream(pa.py_buffer(data))
        return
    (length,) = struct.unpack("<I", data[-10:-6])
    footer = data[-10 - length : -10]
    for field in _FOOTER_BLOCKS:
        for offset, *_ in _structs(footer, _follow(footer, 0), field, "<qqq"):
            yield pa.ipc.read_message(pa.py_buffer(data[offset:]))


def _body_size(message: pa.ipc.Message) -> int:
    metadata = memoryview(message.metadata)
    body = memoryview(message.body or b"")
    batch = _child(metadata, _follow(metadata, 0), _HEADER)
    if message.type == "dictionary":
        batch = _child(metadata, batch, _DICTIONARY_DATA)
    if not _child(metadata, batch, _COMPRESSION):
        return len(body)
    # A compressed buffer starts with its plain length, or with −1 if it was left as it is.
    buffers = _structs(metadata, batch, _BUFFERS, "<qq")
    return sum(max(struct.unpack_from("<q", body, offset)[0], length) for offset, length in buffers if length)


def _follow(flatbuffer: memoryview, at: int) -> int:
    return at + struct.unpack_from("<I", flatbuffer, at)[0]


def _child(flatbuffer: memoryview, table: int, field: int) -> int:
    """Where a table's field leads, or 0 if it is absent."""
    offsets = table - struct.unpack_from("<i", flatbuffer, table)[0]
    if 4 + 2 * field >= struct.unpack_from("<H", flatbuffer, offsets)[0]:
        return 0
    (offset,) = struct.unpack_from("<H", flatbuffer, offsets + 4 + 2 * field)
    return offset and _follow(flatbuffer, table + offset)


def _structs(flatbuffer: memoryview, table: int, field: int, layout: str) -> Iterator[tuple[int, ...]]:
    vector = _child(flatbuffer, table, field)
    count = struct.unpack_from("<I", flatbuffer, vector)[0] if vector else 0
    return struct.iter_unpack(layout, flatbuffer[vector + 4 : vector + 4 + count * struct.calcsize(layout)])
