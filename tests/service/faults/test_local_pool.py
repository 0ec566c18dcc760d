"""A local worker that dies between two turns of the front end's loop."""

import asyncio
import os
import signal

import pytest
import uvloop

from sketchd.errors import Unavailable
from sketchd.model.limits import Limits
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.ipc.arena import Arena
from sketchd.workers.pools.local import _Process


def test_each_call_on_a_dead_worker_may_be_retried():
    async def calls():
        process = _Process(arena := Arena(2**20), notice_fd := os.open(os.devnull, os.O_RDONLY))
        await process.start(WorkerConfig("", Limits(), None, 600))
        await process.call("tidy")
        # With a call unread, its death resets the socket instead of closing it.
        process._child.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process._child.pid, os.WSTOPPED)
        unread = process.call("tidy")
        await asyncio.sleep(0.01)
        process._child.send_signal(signal.SIGKILL)
        os.waitid(os.P_PID, process._child.pid, os.WEXITED | os.WNOWAIT)

        async def call(turns):
            for _ in range(turns):
                await asyncio.sleep(0)
            with pytest.raises(Unavailable):
                await process.call("tidy")

        await asyncio.gather(*(call(number // 3) for number in range(15)))
        assert isinstance(unread.exception(), Unavailable)
        arena.close()
        os.close(notice_fd)

    uvloop.run(calls())
