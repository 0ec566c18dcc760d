import numpy as np
import pytest

from sketchd.catalog.admission import Admission
from sketchd.errors import Busy, TooLarge
from sketchd.workers.ipc.arena import Arena

MIB = 2**20


def test_a_flooding_tenant_leaves_room_for_the_next():
    admission = Admission(16 * MIB, pool=None)
    tickets = [admission.ticket("flood", MIB) for _ in range(8)]
    with pytest.raises(Busy):
        admission.ticket("flood", MIB)
    with pytest.raises(TooLarge):
        admission.ticket("other", 9 * MIB)
    with admission.ticket("other", 4 * MIB), admission.ticket("third", 2 * MIB):
        assert admission.used == 14 * MIB
    for ticket in tickets * 2:
        ticket.release()
    assert admission.used == 0


def test_live_buffers_of_the_arena_never_overlap():
    rng, arena, live = np.random.default_rng(0), Arena(MIB), []
    for step in range(500):
        if buffer := arena.allocate(int(rng.integers(1, 200_000))):
            buffer[:] = bytes([step % 256]) * len(buffer)
            live.append((buffer, step % 256))
        if live and rng.random() < 0.6:
            buffer, mark = live.pop(rng.integers(len(live)))
            assert bytes(buffer) == bytes([mark]) * len(buffer)
            arena.release(buffer)
    for buffer, _ in live:
        arena.release(buffer)
    assert len(arena.allocate(MIB)) == MIB
    arena.close()
