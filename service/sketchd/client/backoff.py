"""How long the client keeps trying."""

import random
import time

from sketchd.errors import SketchdError


class Backoff:
    """Growing, jittered pauses, until `seconds` have passed since the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.reset()

    def reset(self) -> None:
        self._deadline: float | None = None
        self._pause = 0.05

    def wait(self, error: SketchdError) -> None:
        """Pause before the next attempt, or raise `error` if there is to be none."""
        now = time.monotonic()
        self._deadline = self._deadline or now + self._seconds
        if not error.retryable or now >= self._deadline:
            raise error from None
        time.sleep(min(self._pause * random.uniform(0.5, 1), self._deadline - now))
        self._pause = min(2 * self._pause, 2)
