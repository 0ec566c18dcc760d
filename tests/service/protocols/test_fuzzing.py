"""Generated requests against the OpenAPI document, and mangled snapshots against their reader."""

import contextlib
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

import sketch_core as sc
from tests.core.cases import cases, counts, engines_of
from tests.support.servers import Server


def test_schemathesis_finds_no_server_error(tmp_path):
    with Server(tmp_path, workers=1) as server, server.client("demo") as client:
        specs = {"rows": {"kind": "covariance", "dim": 3}, "cells": {"kind": "transformed", "shape": (3, 3)}}
        for name, spec in specs.items():
            client.create(name, spec)
            # Pinned to a sketch that exists: generated names would only ever meet 404.
            (tmp_path / "schemathesis.toml").write_text(
                f'[parameters]\n"path.tenant" = "demo"\n"path.name" = "{name}"\n'
            )
            options = "--checks not_a_server_error --phases examples,fuzzing -n 6 --seed 1 --exclude-method DELETE"
            options += " --include-path-regex /sketches/" * (name == "cells")  # the other routes have had their turn
            command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
            run = subprocess.run([*command, *options.split()], cwd=tmp_path, capture_output=True, text=True)
            assert run.returncode == 0, run.stdout[-6000:]
            assert client.sketch(name).info()["version"] > 0


@pytest.mark.parametrize("case", cases(), ids=str)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mangled_snapshot_with_a_right_checksum_is_refused_or_usable(case):
    rng, body, refused = np.random.default_rng(0), case.make(counts()).to_bytes()[:-4], 0
    assert not case.engine or engines_of(case.make(counts())) == {case.engine}
    for _ in range(60):
        data = np.frombuffer(body, np.uint8).copy()
        places = rng.integers(8, min(len(data), rng.choice([600, 10**9])), rng.integers(1, 5))
        data[places] = rng.choice([0, 0x7F, 0xFF, 0x39, rng.integers(256)], len(places))
        try:
            sketch = sc.from_bytes(data.tobytes() + struct.pack("<I", zlib.crc32(data)), max_bytes=2**26)
        except sc.SketchError:
            refused += 1
            continue
        with contextlib.suppress(sc.SketchError):
            case.feed(sketch, counts())
            assert np.isfinite(sketch.factors(2).singular_values).all()
    assert refused
