"""Learned against random sketches: low-rank error and training time, and the convergence of least squares.

python -m loadtest.learned [--data DIR] [--plot FILE] [--quick]
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sketch_core as sc
from sketch_core.learned import solve
from sketch_core.linear import count_sketch, gaussian_sketch, one_sided_factors, sparse_jl_sketch

SETTINGS = [(20, 40), (20, 80), (30, 60)]
"""(k, size). Greedy search is slow, and runs at the first alone."""
METHODS = ["one_shot", "inner_product", "few_shot", "values", "greedy", "auto"]
BLOCK_ROWS = 500
ITERATIONS = 12
DRAWS = 5


def find(folder: Path, pattern: str) -> Path:
    found = sorted(folder.glob(pattern))
    if not found:
        raise SystemExit(f"{folder} has no file named {pattern}")
    return found[0]


def video(folder: Path | None) -> np.ndarray:
    """Frames, transposed; by default, a blob that drifts over a textured background."""
    if folder:
        return np.load(find(folder, "video_*.npz"))["frames"].transpose(0, 2, 1) / 255
    rng = np.random.default_rng(0)
    y, x = np.indices((320, 180))
    scene = rng.normal(size=y.shape).cumsum(axis=0).cumsum(axis=1) / 200
    blobs = [np.exp(-((y - 60 - 2 * t) ** 2 + (x - 90 - 40 * np.sin(t / 9)) ** 2) / 400) for t in range(100)]
    return scene + np.array(blobs) + 0.002 * rng.normal(size=(100, *y.shape))


def regression_blocks(folder: Path | None) -> np.ndarray:
    """Blocks of rows whose last column is the target; by default, with the same few heavy rows in each."""
    if folder:
        table = np.loadtxt(find(folder, "regression_*.csv.gz"), delimiter=",", skiprows=1)
        blocks = table[: len(table) // BLOCK_ROWS * BLOCK_ROWS].reshape(-1, BLOCK_ROWS, table.shape[1])
        return np.random.default_rng(0).permutation(blocks)
    rng = np.random.default_rng(0)
    a = rng.normal(size=(40, BLOCK_ROWS, 8)) * np.where(rng.random((BLOCK_ROWS, 1)) < 0.04, 20, 1)
    return np.concatenate([a, a @ rng.normal(size=(8, 1)) + rng.normal(size=(40, BLOCK_ROWS, 1))], axis=2)


def low_rank_table(frames: np.ndarray, settings: Sequence[tuple[int, int]]) -> None:
    split = len(frames) * 4 // 5
    train = np.ascontiguousarray(frames[:split])
    test = np.ascontiguousarray(frames[split::3])
    spectra = np.linalg.svd(test, compute_uv=False)

    def excess(sketch: Any, k: int) -> float:
        residuals = np.array([one_sided_factors(a, sketch, k).residual for a in test])
        return float(np.mean(residuals - np.linalg.norm(spectra[:, k:], axis=1)))

    print(f"Mean ‖A − X‖_F − ‖A − A_k‖_F on {len(test)} later frames of {test.shape[1:]}, trained on {split}\n")
    print("| k | size | sketch | excess error | of random | training (s) |\n|---|---|---|---|---|---|")
    sc.learn_sketch(train[0, :8, :8], 2, 1, method="greedy")  # compiles its loop outside the timings
    seconds: dict[str, float] = {}
    for k, size in settings:
        random = np.mean([excess(count_sketch(size, test.shape[1], seed), k) for seed in range(DRAWS)])
        print(f"| {k} | {size} | random | {random:.3f} | 1 | |")
        for method in METHODS:
            if method == "greedy" and method in seconds:
                continue
            start = time.perf_counter()
            operator = sc.learn_sketch(train, size, k, method=method)
            took = time.perf_counter() - start
            error = excess(operator.matrix, k)
            seconds.setdefault(method, took)
            print(f"| {k} | {size} | {method} | {error:.3f} | {error / random:.2f} | {took:.1f} |", flush=True)
    print(f"\nTraining time, greedy / auto: {seconds['greedy'] / seconds['auto']:.1f}")


def convergence_plot(blocks: np.ndarray, path: Path | None, title: str) -> None:
    split = len(blocks) * 4 // 5
    width = blocks.shape[2] - 1
    size = 10 * width
    test = blocks[split:]
    curves: dict[str, list[np.ndarray]] = {}
    for name, make in (("CountSketch", count_sketch), ("Gaussian", gaussian_sketch), ("sparse JL", sparse_jl_sketch)):
        curves[name] = [errors(block, make(size, BLOCK_ROWS, seed)) for block in test for seed in range(DRAWS)]
    for method in ("heavy_rows", "embedding"):
        operators = [sc.learn_sketch(blocks[:split, :, :-1], size, width, seed, method) for seed in range(DRAWS)]
        curves[f"learned: {method}"] = [errors(block, operator.matrix) for block in test for operator in operators]

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    print(f"\n| sketch of {size} rows | median excess after {ITERATIONS} iterations |\n|---|---|")
    for (name, runs), marker in zip(curves.items(), "os^Dv", strict=True):
        median = np.median(runs, axis=0)
        axes.semilogy(median, marker=marker, markersize=4, label=name)
        print(f"| {name} | {median[-1]:.1e} |")
    axes.set(xlabel="iteration", ylabel="(‖Ax − b‖² − least) / ‖b‖², median", title=title)
    axes.legend()
    axes.grid(alpha=0.3)
    if path:
        figure.savefig(path, dpi=110)


def errors(block: np.ndarray, sketch: Any) -> np.ndarray:
    a = block[:, :-1]
    b = block[:, -1]
    history = solve(a, b, sketch, solver="hessian", iterations=ITERATIONS, tolerance=1e-15).history
    excess = (history**2 - np.sum((a @ np.linalg.lstsq(a, b)[0] - b) ** 2)) / (b @ b)
    return np.pad(np.maximum(excess, 1e-16), (0, ITERATIONS + 1 - len(history)), "edge")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with video_*.npz and regression_*.csv.gz")
    parser.add_argument("--plot", type=Path, help="where to draw the convergence")
    parser.add_argument("--quick", action="store_true", help="a few small frames, to see that it runs")
    options = parser.parse_args()
    frames = video(options.data)
    blocks = regression_blocks(options.data)
    low_rank_table(*((frames[:10, ::4, ::4], [(4, 8)]) if options.quick else (frames, SETTINGS)))
    source = find(options.data, "regression_*.csv.gz").name.split(".")[0] if options.data else "generated data"
    convergence_plot(blocks, options.plot, f"Iterative Hessian sketch on {source}")


if __name__ == "__main__":
    main()
