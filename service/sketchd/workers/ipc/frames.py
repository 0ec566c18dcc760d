"""Messages between the front end and its own worker processes, over a private socket pair.

They are pickled, but users' bytes inside them stay bytes. A buffer in the shared arena travels as its position.
"""

import io
import pickle
import struct
from typing import Any

from sketchd.workers.ipc.arena import Arena

LENGTH = struct.Struct("<Q")
shared_memory = memoryview(b"")
"""The arena, in a worker process."""


def _region(start: int, size: int) -> memoryview:
    return shared_memory[start : start + size]


def encode(message: Any, arena: Arena | None = None) -> memoryview:
    def reduce_buffer(buffer: memoryview) -> tuple[Any, ...]:
        start = arena.start_of(buffer) if arena else None
        return (bytes, (buffer.tobytes(),)) if start is None else (_region, (start, len(buffer)))

    frame = io.BytesIO()
    frame.write(bytes(LENGTH.size))
    pickler = pickle.Pickler(frame, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = {memoryview: reduce_buffer}
    pickler.dump(message)
    view = frame.getbuffer()
    LENGTH.pack_into(view, 0, len(view) - LENGTH.size)
    return view


def decode(frame: bytes) -> Any:
    return pickle.loads(frame)
