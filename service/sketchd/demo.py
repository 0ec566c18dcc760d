"""`--demo`: generated streams, fed to the tenant "demo" through the public API by a process of their own."""

import os
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import numpy as np

from sketch_core import Labels
from sketchd.client import Client, RemoteSketch
from sketchd.errors import Conflict, SketchdError
from sketchd.runtime.processes import ONE_BLAS_THREAD, exit_when_input_closes, spawn

TENANT = "demo"
SENSORS = 48
PATTERNS = 5
READINGS = {"heat": (45, 1.5), "load": (0.5, 0.03), "power": (3200, 120), "fan": (9000, 400)}
"""The usual value and spread of each: in °C, as a share, in watts, and in turns a minute."""
FAULT_PERIOD = 45
# A fault lasts for so many ticks, which leaves time to see its incident open, and to accept it.
FAULT_TICKS = 10
MONITOR = {"rate": 0.001, "warm_up": 4000, "patience": 10_000}
SIDE = 20
USERS = 2000
SHELVES = {
    "camping": ("tent", "stove", "lantern", "sleeping bag", "compass"),
    "baking": ("flour", "whisk", "cake tin", "rolling pin", "apron"),
    "cycling": ("helmet", "pump", "saddle", "bike lock", "inner tube"),
    "gardening": ("spade", "seeds", "hose", "shears", "compost"),
    "painting": ("easel", "brush", "canvas", "palette", "varnish"),
    "music": ("guitar", "capo", "tuner", "amplifier", "metronome"),
}
MAKES = ("", "basic ", "deluxe ", "mini ", "large ", "travel ", "classic ", "used ")
ITEMS = np.array([[make + item for make in MAKES for item in shelf] for shelf in SHELVES.values()])
TICK_SECONDS = 1.0
# A day, so that a forgotten demo does not write for ever.
MAX_TICKS = 86_400


@asynccontextmanager
async def running(url: str, api_key: str | None, ca_file: str | None) -> AsyncIterator[None]:
    environment = os.environ | ONE_BLAS_THREAD | {"SKETCHD_API_KEY": api_key or "", "SKETCHD_CA_FILE": ca_file or ""}
    feeder = spawn([sys.executable, "-P", "-m", __name__, url], stdin=subprocess.PIPE, env=environment)
    try:
        yield
    finally:
        feeder.kill()
        feeder.communicate()


def telemetry(rng: np.random.Generator, tick: int, rows: int = 500) -> np.ndarray:
    """Sensors in their own units that follow a few slowly drifting patterns, plus noise. Now and then one shifts."""
    order = np.arange(1, PATTERNS + 1)
    patterns = np.sin(np.outer(order, np.linspace(0, np.pi, SENSORS)) + order[:, None] * tick / 1000)
    values = (rng.standard_normal((rows, PATTERNS)) * 3 / order) @ patterns + 0.4 * rng.standard_normal((rows, SENSORS))
    if 0 <= tick % FAULT_PERIOD - FAULT_PERIOD // 3 < FAULT_TICKS:
        values[:, 7 * (tick // FAULT_PERIOD) % SENSORS] += 3
    usual, spread = np.tile(np.array(list(READINGS.values())).T, SENSORS // len(READINGS))
    return usual + spread * values


def pictures(rng: np.random.Generator, count: int = 60) -> np.ndarray:
    """A soft spot of light, at a random place in each."""
    y, x = np.indices((SIDE, SIDE)).reshape(2, 1, -1)
    down, across = rng.normal(SIDE / 2, SIDE / 6, (2, count, 1))
    return np.exp(-((y - down) ** 2 + 0.6 * (x - across) ** 2) / 14)


def clicks(rng: np.random.Generator, count: int = 2000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Users who mostly click on the items of their own taste, the popular ones more often."""
    users = rng.integers(USERS, size=count)
    shelves, length = ITEMS.shape
    tastes = np.where(rng.random(count) < 0.85, users % shelves, rng.integers(shelves, size=count))
    items = ITEMS[tastes, (length * rng.random(count) ** 2).astype(int)]
    return np.char.add("user ", users.astype(str)), items, np.ones(count)


def _demo_sketch(client: Client, name: str, **spec: Any) -> RemoteSketch:
    """Beside any that an earlier release's demo left with another spec."""
    try:
        return client.create(name, spec)
    except Conflict:
        return client.create(f"{name}-2", spec)


def feed(url: str) -> None:
    rng = np.random.default_rng()
    with Client(url, TENANT, os.getenv("SKETCHD_API_KEY"), ca_file=os.getenv("SKETCHD_CA_FILE") or None) as client:
        watched = {"center": True, "standardize": True, "half_life": "30s", "monitor": MONITOR}
        sensors = _demo_sketch(client, "telemetry", kind="covariance", dim=SENSORS, **watched)
        racks = range(1, SENSORS // len(READINGS) + 1)
        sensors.set_labels(Labels(columns=tuple(f"rack {rack} {reading}" for rack in racks for reading in READINGS)))
        camera = _demo_sketch(client, "pictures", kind="covariance", dim=SIDE * SIDE, size=32, center=True)
        counts = _demo_sketch(client, "clicks", kind="transformed", memory="4MiB")
        for tick in range(MAX_TICKS):
            sensors.push_rows(telemetry(rng, tick))
            camera.push_rows(pictures(rng))
            counts.stream_updates([clicks(rng)])
            if tick == 0:
                route = f"{url}/v1/tenants/{TENANT}/sketches/{sensors.name}/factors?k=2"
                print(f"The demo streams are running. Try:\n  curl '{route}'", flush=True)
            time.sleep(TICK_SECONDS)


if __name__ == "__main__":
    exit_when_input_closes()
    try:
        feed(sys.argv[1])
    except SketchdError as error:
        sys.exit(f"The demo streams have stopped: {error}")
