"""Processes that decode slow bodies for a worker. A parser holds Python's lock, and would stall all its other calls.

They start on demand, and end when they have been idle a while, or when their worker does. Messages are pickled
between the two, but users' bytes inside them stay bytes.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any, TypeVar

import numpy as np

from sketch_core import SketchError
from sketchd.errors import SketchdError
from sketchd.runtime.processes import ONE_BLAS_THREAD, spawn
from sketchd.workers.ipc.frames import LENGTH

Result = TypeVar("Result")
# An idle decoder holds on to its libraries, and starting one takes about a second.
_IDLE_SECONDS = 60
# Below the workers, whose calls are the shorter.
_NICENESS = 5


class Decoders:
    def __init__(self) -> None:
        self._idle: list[tuple[float, subprocess.Popen[bytes]]] = []
        self._lock = threading.Lock()

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """In a process that has no other call. Buffers must be given as `pickle.PickleBuffer`."""
        process = self._take()
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, (function, arguments))
            result = _receive(process.stdout)
        except (OSError, EOFError):
            _end(process)
            raise SketchdError(
                "decoding the body failed, perhaps for want of memory; send it in smaller parts"
            ) from None
        with self._lock:
            self._idle.append((time.monotonic(), process))
        if isinstance(result, Exception):
            raise result
        return result

    def tidy(self) -> None:
        with self._lock:
            while self._idle and time.monotonic() - self._idle[0][0] > _IDLE_SECONDS:
                _end(self._idle.pop(0)[1])

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            while self._idle:
                if (process := self._idle.pop()[1]).poll() is None:
                    return process
                _end(process)
        command = [sys.executable, "-P", "-m", __name__]
        return spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | ONE_BLAS_THREAD)


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.communicate()


def _send(pipe: IO[bytes], message: Any) -> None:
    """Arrays travel beside the pickle, so that neither end copies them while it holds Python's lock."""
    buffers: list[pickle.PickleBuffer] = []
    parts = [memoryview(pickle.dumps(message, 5, buffer_callback=buffers.append))]
    parts += [buffer.raw() for buffer in buffers]
    pipe.write(b"".join(map(LENGTH.pack, [len(parts), *map(len, parts)])))
    pipe.writelines(parts)
    pipe.flush()


def _receive(pipe: Any) -> Any:
    def read(size: int) -> memoryview:
        part = np.empty(size, np.uint8).data
        if pipe.readinto(part) < size:
            raise EOFError
        return part

    (count,) = LENGTH.unpack(read(LENGTH.size))
    first, *buffers = [read(size) for (size,) in LENGTH.iter_unpack(read(count * LENGTH.size))]
    return pickle.loads(first, buffers=buffers)


def _result(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return function(*arguments)
    except (SketchdError, SketchError, MemoryError) as error:
        return error


def _serve() -> None:
    os.nice(_NICENESS)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not write into the replies
    try:
        while True:
            _send(replies, _result(*_receive(sys.stdin.buffer)))
    except (EOFError, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    _serve()
