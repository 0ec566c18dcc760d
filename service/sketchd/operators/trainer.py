"""Training jobs, one at a time for each front end, in a process of the lowest priority that no write ever waits for."""

import asyncio
import contextlib
import json
import logging
import os
import secrets
import subprocess
import sys
import time

from sketchd.errors import SketchdError
from sketchd.model.addresses import Address
from sketchd.runtime.processes import ONE_BLAS_THREAD, spawn
from sketchd.store.operators import OperatorStore

log = logging.getLogger(__name__)

# A tenth of a lease, which is renewed at this pace.
_POLL_SECONDS = 0.4


async def train_for_ever(store: OperatorStore, redis_url: str, max_seconds: float) -> None:
    while True:
        token = secrets.token_hex(8)
        try:
            if address := await asyncio.to_thread(store.claim_any, token):
                await _train(store, address, token, redis_url, max_seconds)
                continue
        except (SketchdError, OSError) as error:
            log.debug("training has to wait: %s", error)
        await asyncio.sleep(_POLL_SECONDS)


async def _train(store: OperatorStore, address: Address, token: str, redis_url: str, max_seconds: float) -> None:
    """If the process dies, or we do, the lease lapses and the job is claimed again."""
    command = [sys.executable, "-P", "-m", "sketchd.operators.training"]
    deadline = time.monotonic() + max_seconds
    progress = 0.0
    with spawn(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, env=os.environ | ONE_BLAS_THREAD
    ) as job:
        assert job.stdin and job.stdout
        try:
            job.stdin.write(json.dumps([redis_url, address.tenant, address.name, token]).encode() + b"\n")
            os.set_blocking(job.stdout.fileno(), False)
            while job.poll() is None and await asyncio.to_thread(store.renew, address, token, progress):
                if time.monotonic() > deadline:
                    error = f"training took more than the limit of {max_seconds:g} seconds (training_seconds)"
                    await asyncio.to_thread(store.finish, address, token, status="failed", error=error)
                await asyncio.sleep(_POLL_SECONDS)
                with contextlib.suppress(ValueError, IndexError):
                    progress = float((job.stdout.read(2**16) or b"").split()[-1])
        finally:
            job.kill()
