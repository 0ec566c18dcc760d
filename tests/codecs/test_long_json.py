"""A long JSON body gives what the usual parser does, in memory that goes with its numbers."""

import json
import tracemalloc

import numpy as np
import pytest

from sketchd.codecs import long_json
from sketchd.codecs.bodies import json_object

AWKWARD = ['a,"b', "]", "\\", '\\"', "{[", "é", ""]


@pytest.mark.parametrize("seed", range(20))
def test_any_spelling_and_any_cut(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(long_json, "PIECE_BYTES", int(rng.integers(64, 300)))
    value = {"i": rng.choice(AWKWARD, 200).tolist(), "rows": rng.normal(size=(90, 2)).tolist(), "k": 3}
    text = json.dumps(value, indent=[None, 1][seed % 2], ensure_ascii=seed % 3 == 0).encode()
    assert long_json.read_long_json(text, list) == value
    for faulty in (text[:-1], text.replace(b"],", b"],,", 1), text + b"]"):
        with pytest.raises(ValueError):
            long_json.read_long_json(faulty, list)


def test_short_rows_take_little_more_than_their_numbers():
    count = 500_000
    body = b'{"rows":[' + b"[1,2]," * (count - 1) + b"[3,4]]}"
    tracemalloc.start()
    try:
        rows = json_object(body, 2)["rows"]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert rows.shape == (count, 2) and rows[-1].tolist() == [3, 4] and peak < 4 * 16 * count
