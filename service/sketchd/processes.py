"""Starting the server's child processes."""

import signal
import subprocess
from collections.abc import Sequence
from typing import Any

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def spawn(command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start a child that is deaf to stop signals.

    Ctrl-C and service managers signal every process at once, but Redis and the workers must outlast the front
    end's drain. The front end stops them afterwards, and each also ends by itself if the front end dies.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        return subprocess.Popen(command, **({"stdin": subprocess.DEVNULL} | options))
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
