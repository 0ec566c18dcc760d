"""Each sketch's recent past in Redis: a bounded list of points, and the earlier factors that drift is measured from."""

import itertools
from importlib.resources import files
from typing import Any

import orjson

from sketchd.model.addresses import Address
from sketchd.store.connection import reaching_redis
from sketchd.store.disk import Disk
from sketchd.store.heads import sketch_keys

HISTORY_PARTS = "history", "baselines"
# About as many as a chart has pixels across.
MOST_POINTS = 400


class HistoryStore:
    def __init__(self, client: Any, disk: Disk) -> None:
        self._redis = client
        self._disk = disk
        self._append = client.register_script((files(__package__) / "scripts" / "history.lua").read_text())

    def points(self, address: Address) -> list[dict[str, Any]]:
        """The oldest first. An alarm rate is the share of the rows since the point before that were flagged."""
        with reaching_redis():
            points = list(map(orjson.loads, self._redis.lrange(*sketch_keys(address, "history"), 0, -1)))
        for before, point in itertools.pairwise([{"rows": 0, "alarms": 0}, *points]):
            if "alarms" in point and point["rows"] > before["rows"]:
                point["alarm_rate"] = max(point["alarms"] - before["alarms"], 0) / (point["rows"] - before["rows"])
        return points

    def latest(self, address: Address) -> tuple[dict[str, Any] | None, bytes | None]:
        """The last point, and the baselines."""
        history, baselines = sketch_keys(address, *HISTORY_PARTS)
        with reaching_redis():
            point, stored = self._redis.pipeline(transaction=False).lindex(history, -1).get(baselines).execute()
        return point and orjson.loads(point), stored

    def drop_baselines(self, address: Address) -> None:
        with reaching_redis():
            self._redis.unlink(*sketch_keys(address, "baselines"))

    def append(self, address: Address, uid: str, point: dict[str, Any], baselines: bytes | None) -> None:
        """Unless the sketch is gone. `baselines` are new ones, if any."""
        with reaching_redis():
            self._disk.require(len(baselines or b""))
            keys = sketch_keys(address, "head", *HISTORY_PARTS)
            self._append(keys, [uid, orjson.dumps(point), baselines or b"", MOST_POINTS])
