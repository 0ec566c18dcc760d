"""Bytes that a release wrote and could not load now open, and answer as a new sketch of their stream does."""

from pathlib import Path

import numpy as np
import pytest

import sketch_core as sc
from tests.snapshots.awkward_streams import START, STREAMS, readings, stuck_sensor


def stored(stream):
    return sc.from_bytes((Path(__file__).parent / "unloadable" / f"{stream.__name__}.sketch").read_bytes())


@pytest.mark.parametrize("stream", STREAMS)
def test_they_answer_as_a_new_sketch_does(stream):
    old, new = (sc.from_bytes(sketch.to_bytes()) for sketch in (stored(stream), stream()))
    np.testing.assert_allclose(old.factors(1).singular_values, new.factors(1).singular_values, rtol=0.05)
    old.merge(new)
    assert sc.from_bytes(old.to_bytes()).summary() == old.summary()


def test_a_sketch_of_a_stuck_sensor_keeps_its_alarms_and_learns_again():
    sketch = stored(stuck_sensor)
    assert (sketch.alarms().columns[:, 0] == 0).all()
    sketch.update(readings(4, 7200, 4), times=START + 4 * 3600 + np.arange(7200))
    np.testing.assert_allclose(sketch.factors(1).scale, 0.8 ** np.arange(4), rtol=0.1)
