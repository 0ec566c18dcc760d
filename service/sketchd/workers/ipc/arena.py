"""Memory shared with the local workers, so that a large body is copied once: from the socket to where BLAS reads it."""

import bisect
import mmap
import os
import tempfile

# A smaller body fits the socket's buffer, and is cheaper to copy.
MIN_SHARED_BYTES = 64 * 2**10


class Arena:
    """One nameless file, which leaves nothing behind however the server ends. Its pages cost nothing until used."""

    def __init__(self, size: int) -> None:
        if hasattr(os, "memfd_create"):
            self.fd = os.memfd_create("sketchd-bodies")
        else:
            with tempfile.TemporaryFile() as file:
                self.fd = os.dup(file.fileno())
        os.ftruncate(self.fd, size)
        self._memory = memoryview(mmap.mmap(self.fd, size))
        self._taken: list[tuple[int, int]] = []  # (start, end), in order
        self._starts: dict[int, tuple[int, memoryview]] = {}

    def allocate(self, size: int) -> memoryview | None:
        """The first gap that fits, which keeps reusing the same warm pages."""
        start = 0
        for begin, end in [*self._taken, (len(self._memory), 0)]:
            if begin - start >= size:
                bisect.insort(self._taken, (start, start + size + -size % mmap.PAGESIZE))
                buffer = self._memory[start : start + size]
                self._starts[id(buffer)] = start, buffer
                return buffer
            start = end
        return None

    def start_of(self, buffer: memoryview) -> int | None:
        """Where a buffer from `allocate` lies; `None` for any other."""
        found = self._starts.get(id(buffer))
        return found and found[0]

    def release(self, buffer: memoryview) -> None:
        if found := self._starts.pop(id(buffer), None):
            del self._taken[bisect.bisect_left(self._taken, (found[0], 0))]

    def close(self) -> None:
        os.close(self.fd)
