"""The wait for a first answer after `pip install`, beside scikit-learn's first PCA.

It builds a wheel and installs it in a new environment, which takes a few minutes. Nothing that one run stores is left
for the next. `--features` has numba take this processor for another, as when an image runs elsewhere.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import httpx

PEER = "import numpy as np; from sklearn.decomposition import PCA; PCA(1).fit(np.eye(3))"
START = "import numpy as np, sketch_core as sc; rng = np.random.default_rng(0)\n"
PROGRAMS = {
    "a recommendation": "s = sc.TransformedSketch(); s.update([1, 2, 2], [7, 7, 8], [1, 1, 1]); s.recommend(1)",
    "PCA": "s = sc.FrequentDirections(768); s.update(rng.standard_normal((5000, 768), 'f4')); s.factors(10)",
    "a monitor": "s = sc.FrequentDirections(20, monitor=True); s.update(rng.standard_normal((20_000, 20))); s.alarms()",
}

Environment = dict[str, str]


def install(folder: Path) -> Path:
    """Gives the new environment's folder of programs."""
    programs = folder / "venv" / "bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    subprocess.run([programs / "pip", "install", "--quiet", ".[sklearn]"], check=True)
    return programs


def run_program(programs: Path, code: str, environment: Environment) -> float:
    began = time.perf_counter()
    subprocess.run([programs / "python", "-c", code], env=environment, cwd=environment["HOME"], check=True)
    return time.perf_counter() - began


def _wait_for_port(port: int, server: subprocess.Popen[bytes]) -> None:
    """It opens before the server is ready, and a request then waits there for its answer."""
    while server.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)


def run_server(programs: Path, environment: Environment) -> float:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [str(programs / "sketchd"), "serve", "--port", str(port), "--grpc-port", "0", "--workers", "1"]
    http = httpx.Client(base_url=f"http://127.0.0.1:{port}/v1/tenants/t/sketches", timeout=120, trust_env=False)
    began = time.perf_counter()
    with http, subprocess.Popen(command, env=environment, cwd=environment["HOME"], stdout=subprocess.DEVNULL) as server:
        try:
            _wait_for_port(port, server)
            http.put("s", json={"kind": "transformed"}).raise_for_status()
            http.post("s/updates", json={"i": list("abb"), "j": list("xxy"), "delta": [1, 1, 1]}).raise_for_status()
            http.get("s/recommend?id=a").raise_for_status()
            return time.perf_counter() - began
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=Path, help="the bin folder of an environment that has the package already")
    parser.add_argument("--features", help='as NUMBA_CPU_FEATURES; "" is the plainest processor')
    arguments = parser.parse_args()
    variables = {"PATH": os.environ["PATH"], "OPENBLAS_NUM_THREADS": "1"}
    if arguments.features is not None:
        variables["NUMBA_CPU_FEATURES"] = arguments.features
    with tempfile.TemporaryDirectory() as folder:
        programs = arguments.programs or install(Path(folder))

        def best_time(run: Callable[[Environment], float]) -> float:
            homes = [tempfile.mkdtemp(dir=folder) for _ in range(3)]
            return min(run(variables | {"HOME": home, "NUMBA_CACHE_DIR": home}) for home in homes)

        peer = best_time(partial(run_program, programs, PEER))
        print(f"{'scikit-learn':<20}{peer:6.2f} s")
        runs = {name: partial(run_program, programs, START + code) for name, code in PROGRAMS.items()}
        for name, run in (runs | {"a new server": partial(run_server, programs)}).items():
            seconds = best_time(run)
            print(f"{name:<20}{seconds:6.2f} s{seconds / peer:6.2f}×")


if __name__ == "__main__":
    main()
