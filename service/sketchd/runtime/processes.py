"""Starting the server's child processes."""

import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from typing import Any

# NumPy and SciPy each load a BLAS, which reads these once.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def spawn(command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start a child that is deaf to stop signals.

    Ctrl-C and service managers signal every process at once, but Redis and the workers must outlast the front
    end's drain. The front end stops them afterwards, and each also ends by itself if the front end dies.
    """
    options.setdefault("stdin", subprocess.DEVNULL)
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        return subprocess.Popen(command, text=False, **options)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def exit_when_input_closes() -> None:
    """For a child whose standard input is a pipe from the front end."""

    def wait() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
