"""Group commit: the writes that arrive while a sketch's last group is being committed form its next one."""

import asyncio
import contextvars
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from sketchd.catalog.admission import Ticket
from sketchd.errors import SketchdError
from sketchd.model.addresses import Address
from sketchd.workers.calls import Acknowledgement, Write

log = logging.getLogger(__name__)

# A group is one Redis script, which holds up all others while it runs.
MAX_GROUP_WRITES = 1024
MAX_GROUP_BYTES = 64 * 2**20

Outcome = Acknowledgement | SketchdError
CommitGroup = Callable[[Address, Sequence[Write]], Awaitable[Sequence[Outcome]]]


class _Waiting(NamedTuple):
    write: Write
    ticket: Ticket
    outcome: asyncio.Future[Outcome]


class CommitQueues:
    """A queue for each sketch that has writes waiting. A write goes through even if its sender has gone."""

    def __init__(self, commit: CommitGroup) -> None:
        self._commit = commit
        self._queues: dict[Address, deque[_Waiting]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def submit(self, address: Address, write: Write, ticket: Ticket) -> asyncio.Future[Outcome]:
        """Queue a write. Its ticket is released when no worker can be reading the body any more."""
        outcome = asyncio.get_running_loop().create_future()
        if address not in self._queues:
            self._queues[address] = deque()
            task = asyncio.create_task(self._run(address), context=contextvars.Context())  # it serves many requests
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        self._queues[address].append(_Waiting(write, ticket, outcome))
        return outcome

    async def drain(self, timeout: float) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=timeout)

    async def _run(self, address: Address) -> None:
        queue = self._queues[address]
        while queue:
            group: list[_Waiting] = []
            size = 0
            while queue and len(group) < MAX_GROUP_WRITES and size < MAX_GROUP_BYTES:
                group.append(queue.popleft())
                size += group[-1].ticket.size
            outcomes: Sequence[Outcome]
            try:
                outcomes = await self._commit(address, [waiting.write for waiting in group])
            except SketchdError as error:
                outcomes = [type(error)(error.cause, error.place) for _ in group]
            except Exception:
                log.exception("a group of writes to %s failed", address)
                outcomes = [SketchdError("the write failed; the server's log has the cause") for _ in group]
            for waiting, outcome in zip(group, outcomes, strict=True):
                waiting.ticket.release()
                if not waiting.outcome.cancelled():
                    waiting.outcome.set_result(outcome)
        del self._queues[address]
