"""Write samples of today's stored formats to a new folder under tests/snapshots/. Released samples never change."""

import base64
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import redis
import scipy.sparse as sp

import sketch_core as sc
from sketchd import Client
from sketchd.access.keys import KeyFile
from tests.snapshots.inputs import SPECS, feed, matrix
from tests.support.servers import Server, wait_until


def write_redis(client: Client, store: redis.Redis, folder: Path) -> None:
    rows = client.create("rows", kind="covariance", dim=40, size=40)
    rows.set_labels(sc.Labels(columns=("größe",)))
    rows.push_rows(matrix(0)[:10], key="first")
    rows.stream_rows([sp.csr_array(matrix(0)[10:20])], producer="edge")
    client.create("weighted", kind="covariance", dim=40).push_rows(matrix(0)[:10].astype(np.float32), weights=2.5)
    cells = client.create("cells", {"kind": "transformed", "shape": (120, 40), "memory": "1MiB", "shards": 2})
    cells.push_updates([1, 2], [3, 4], [5, 6], key="first")
    client.create("open", kind="transformed").push_updates(["größe", 7], ["tea", "tea"], [5, 6], key="first")
    watched = client.create("watched", SPECS["covariance-monitor"])
    watched.push_rows(matrix(0), times=1.7e9 + np.arange(120))
    watched.push_rows(np.where(np.eye(1, 40), np.nan, matrix(1)[:1]), times=1.7e9 + 120, missing="mean")
    watched.accept()
    wait_until(watched.history)
    client.import_operator("op", (folder / "operator.bin").read_bytes())
    dumps = {key.decode(): base64.b64encode(store.dump(key)).decode() for key in sorted(store.keys())}
    (folder / "redis.json").write_text(json.dumps(dumps, indent=0))


def main(folder: Path) -> None:
    folder.mkdir()
    answers = {}
    for name, spec in SPECS.items():
        sketch = feed(sc.create(spec), matrix(0))
        (folder / f"{name}.sketch").write_bytes(sketch.to_bytes())
        answers[name] = [
            sketch.factors(3).singular_values.tolist(),
            feed(sketch, matrix(1)).factors(3).singular_values.tolist(),
        ]
    operator = sc.learn_sketch([matrix(0), matrix(1)], size=8, k=3)
    (folder / "operator.bin").write_bytes(operator.to_bytes())
    answers["operator"] = np.asarray(operator.matrix.sum(axis=1)).ravel().tolist()
    with tempfile.TemporaryDirectory() as scratch:
        keys = KeyFile(Path(scratch, "keys.json"))
        answers["key"] = [keys.create("read", "acme")]
        (folder / "keys.json").write_bytes(keys.path.read_bytes())
        with Server(Path(scratch), workers=1) as server, server.client() as client:
            write_redis(client, server.redis(), folder)
    (folder / "answers.json").write_text(json.dumps(answers, indent=1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
