"""One gRPC stream of batches that outlives broken connections.

Each batch is numbered and kept until it is acknowledged. After a break all that are left are sent again, and the
server drops those that it already has.
"""

import functools
import json
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import grpc
import numpy as np

from sketchd.client.backoff import Backoff
from sketchd.codecs import messages
from sketchd.errors import SketchdError, TooLarge, Unavailable, from_problem
from sketchd.model.addresses import Address
from sketchd.model.batches import ROW_EXTRAS, Batch, RowBatch
from sketchd.receipts import Receipt
from sketchd.v1 import sketchd_pb2 as pb

# Two of the server's largest groups: one can gather while the other is committed.
WINDOW_BYTES = 128 * 2**20
WINDOW_BATCHES = 4096


def serialize(batch: Batch, address: Address, producer: str, sequence: int) -> bytes:
    header: dict[str, Any] = {
        "tenant": address.tenant,
        "name": address.name,
        "producer": producer,
        "sequence": sequence,
    }
    if not isinstance(batch, RowBatch):
        updates = pb.UpdateBatch(**header)
        messages.write_updates(updates.packed, batch.arrays())
        return updates.SerializeToString()
    message = pb.RowBatch(**header, missing=batch.missing or "")
    for name, array in batch.arrays().items():
        if name in ("rows", *ROW_EXTRAS):
            target = getattr(message, "dense" if name == "rows" else name)
        else:
            target = getattr(message.sparse, name)
        messages.write_array(target, np.asarray(array))
    return message.SerializeToString()


def error_of(error: Any) -> SketchdError:
    for key, value in error.trailing_metadata() or ():
        if key == messages.PROBLEM_KEY:
            return from_problem(json.loads(value))
    if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
        return TooLarge(error.details(), "message")
    kind = SketchdError if error.code() == grpc.StatusCode.UNIMPLEMENTED else Unavailable
    return kind(f"the gRPC stream broke ({error.code().name}): {error.details()}")


class _Connection:
    """One attempt. `events` gets each acknowledgement, and last the error that ended it."""

    def __init__(self, open_call: Callable[..., Any], batches: Iterable[bytes]) -> None:
        self.outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.events: queue.SimpleQueue[pb.Acknowledgement | SketchdError] = queue.SimpleQueue()
        for batch in batches:
            self.outbox.put(batch)
        try:
            self._call = open_call(iter(self.outbox.get, None))
        except SketchdError as error:
            self._call = None
            self.events.put(error)
            return
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        try:
            for acknowledgement in self._call:
                self.events.put(acknowledgement)
            self.events.put(Unavailable("the server ended the stream"))
        except grpc.RpcError as error:
            self.events.put(error_of(error))

    def close(self, linger: float = 0) -> None:
        self.outbox.put(None)
        if self._call is not None:
            self._reader.join(linger)
            self._call.cancel()


class BatchStream:
    """Use from one thread."""

    def __init__(
        self, open_call: Callable[..., Any], address: Address, producer: str, timeout: float, retry_for: float
    ) -> None:
        self._open_call = functools.partial(open_call, address)
        self._address = address
        self._producer = producer
        self._timeout = timeout
        self._backoff = Backoff(retry_for)
        self._unacknowledged: deque[tuple[int, int, bytes]] = deque()  # sequence, rows or updates, message
        self._bytes = self._sequence = self._durable = self._accepted = self._version = 0
        self._connection = _Connection(self._open_call, ())
        self.broken = False
        self.warning: str | None = None
        """The first that the server has sent."""

    def send(self, batch: Batch) -> None:
        self._sequence += 1
        if self._sequence <= self._durable:  # an earlier run of this producer got this far
            self._accepted += len(batch)
            return
        message = serialize(batch, self._address, self._producer, self._sequence)
        self._unacknowledged.append((self._sequence, len(batch), message))
        self._bytes += len(message)
        self._connection.outbox.put(message)
        while self._unacknowledged and (self._window_is_full() or not self._connection.events.empty()):
            self._take_event()

    def finish(self) -> Receipt:
        """Wait until all that was sent is durable."""
        while self._unacknowledged:
            self._take_event()
        self._connection.close(linger=1)
        return Receipt(self._accepted, self._version, self._sequence)

    def close(self) -> None:
        self._connection.close()

    def _window_is_full(self) -> bool:
        return self._bytes > WINDOW_BYTES or len(self._unacknowledged) > WINDOW_BATCHES

    def _take_event(self) -> None:
        is_silent = False
        try:
            event = self._connection.events.get(timeout=self._timeout)
        except queue.Empty:
            event = Unavailable(f"no acknowledgement came for {self._timeout:g} seconds")
            is_silent = True
        if isinstance(event, SketchdError):
            self._connection.close()
            self.broken = True
            self._backoff.wait(event)
            self.broken = False
            open_call = functools.partial(self._open_call, anew=is_silent)
            self._connection = _Connection(open_call, [message for _, _, message in self._unacknowledged])
            return
        self._backoff.reset()
        self.warning = self.warning or event.warning
        self._durable = max(self._durable, event.sequence)
        self._version = event.version
        while self._unacknowledged and self._unacknowledged[0][0] <= self._durable:
            _, count, message = self._unacknowledged.popleft()
            self._accepted += count
            self._bytes -= len(message)
