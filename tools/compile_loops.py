"""Fill the cache of machine code. Given a folder, also write there the files that a wheel ships."""

import argparse
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import sketch_core as sc
from sketch_core.jit.shipping import ship_loaded_loops, shipped_targets
from sketch_core.jit.targets import Target
from sketch_core.registry import sketch_type

# A compiling process takes about half a gigabyte, and the longest job takes as long as the others together.
_PROCESSES = 2


def _warm_up(kind: str) -> None:
    sketch_type(kind).warm_up()


def _train() -> None:
    sc.learn_sketch([np.random.default_rng(0).standard_normal((8, 4))], 3, 1, method="greedy")


# Together they call every loop, with every signature.
WARM_UPS = [*(partial(_warm_up, kind) for kind in sc.KINDS), _train]


def _ship(folder: Path, target: Target) -> None:
    for warm_up in WARM_UPS:
        warm_up()
    ship_loaded_loops(folder, target)


def _run_in_new_processes(jobs: Sequence[Callable[[], None]]) -> None:
    quiet = partial(logging.disable, logging.WARNING)  # the notice of compiling is no news here
    with ProcessPoolExecutor(_PROCESSES, get_context("spawn"), quiet) as pool:
        for job in [pool.submit(job) for job in jobs]:
            job.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    _run_in_new_processes(WARM_UPS)
    if folder:
        _run_in_new_processes([partial(_ship, folder, target) for target in shipped_targets()])


if __name__ == "__main__":
    main()
