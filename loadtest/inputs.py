"""What the benchmarks run on: generated data, or the files of a folder, and how they time and print."""

import argparse
import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketchd.words.corpus import Corpus

Updates = tuple[np.ndarray, np.ndarray, np.ndarray]


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    files = "dense_*.npz (its largest array), sparse_*.npz (SciPy), text_*, events_*.npz and ratings_*.csv.gz"
    arguments.add_argument("--data", type=Path, help=f"a folder with {files}; what it lacks is generated")
    return arguments


def _first(folder: Path | None, pattern: str) -> Path | None:
    return min(folder.glob(pattern), default=None) if folder else None


def dense_rows(folder: Path | None) -> np.ndarray:
    if path := _first(folder, "dense_*.npz"):
        return max(np.load(path).values(), key=np.size).astype(float)
    rng = np.random.default_rng(0)
    return rng.standard_normal((10_000, 784)) / np.arange(1, 785) ** 0.6 @ np.linalg.qr(rng.random((784, 784)))[0]


def embeddings(height: int, width: int) -> np.ndarray:
    """float32 rows whose variances fall like 1 / i, as those of text embeddings roughly do."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((width, width), np.float32))[0]
    return rng.standard_normal((height, width), np.float32) / np.sqrt(np.arange(1, width + 1, dtype=np.float32)) @ turn


def drifting_rows(height: int = 4000, width: int = 1000) -> np.ndarray:
    """The strong directions are new every 1,000 rows."""
    rng = np.random.default_rng(0)
    parts = [rng.standard_normal((1000, 20)) @ rng.standard_normal((20, width)) for _ in range(height // 1000)]
    return np.vstack(parts) / 10 + rng.standard_normal((height, width)) / 10


def head_and_tail_rows(height: int, width: int, entries: int) -> sp.csr_array:
    """Ghashami et al.: signs, nine in ten of them in the first 1.5·entries columns."""
    rng = np.random.default_rng(0)
    head = int(1.5 * entries)
    shape = height, entries
    columns = np.where(rng.random(shape) < 0.9, rng.integers(head, size=shape), rng.integers(head, width, size=shape))
    places = np.arange(height).repeat(entries), columns.ravel()
    return sp.csr_array((rng.choice([-1.0, 1.0], columns.size), places), (height, width)).sign()


def sparse_rows(folder: Path | None, width: int = 3000) -> sp.csr_array:
    """Which of the commonest words each document has."""
    if path := _first(folder, "sparse_*.npz"):
        present = sp.csr_array(sp.load_npz(path)).astype(float).sign()
        return sp.csr_array(present[:, np.argsort(-present.sum(axis=0), kind="stable")[:width]])
    words = _zipf_words(width, 19_000 * 120)
    return sp.csr_array((np.ones(len(words)), (np.arange(len(words)) // 120, words)), (19_000, width)).sign()


def _zipf_words(vocabulary: int, count: int) -> np.ndarray:
    """Half of them belong to a topic that changes every 120 words."""
    rng = np.random.default_rng(0)
    ranks = (vocabulary ** rng.random(count)).astype(np.int64) - 1
    topics = rng.integers(20, size=count // 120 + 1).repeat(120)[:count]
    return np.where(rng.random(count) < 0.5, ranks, (20 * ranks + topics) % vocabulary)


def word_pairs(folder: Path | None, vocabulary: int, batches: int = 60) -> list[Updates]:
    """Co-occurrence updates in reading order, some 300,000 to a batch."""
    if path := _first(folder, "text_*"):
        corpus = Corpus(path)
        small = list(itertools.islice(corpus.cooccurrences(corpus.vocabulary(vocabulary, 1), 5), 4 * batches))
        joined = (map(np.concatenate, zip(*small[at : at + 4], strict=True)) for at in range(0, len(small), 4))
        return [(i, j, delta) for i, j, delta in joined]
    stream = []
    for words in np.split(_zipf_words(vocabulary, 30_000 * batches), batches):
        left, right = (
            np.concatenate(side) for side in zip(*((words[:-g], words[g:]) for g in range(1, 6)), strict=True)
        )
        weights = np.concatenate([np.full(len(words) - gap, 1 / gap) for gap in range(1, 6)])
        stream.append((np.r_[left, right], np.r_[right, left], np.r_[weights, weights]))
    return stream


def shop_events(count: int, seed: int = 0) -> Updates:
    """Some 30 for each user, of whom most keep to two of 100 tastes. Within a taste, items follow a power law."""
    rng = np.random.default_rng(seed)
    users = rng.integers(count // 30, size=count, dtype=np.int32)
    own = users // rng.choice(np.array([1, 100], np.int32), count) % 100
    tastes = np.where(rng.random(count, np.float32) < 0.8, own, rng.integers(100, size=count, dtype=np.int32))
    ranks = ((1 + count / 3000) ** rng.random(count, np.float32) - 1).astype(np.int32)
    return users, 100 * ranks + tastes, np.ones(count, np.float32)


def runs_of(rows: Any, size: int) -> list[Any]:
    return [rows[start : start + size] for start in range(0, rows.shape[0], size)]


def timed(job: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    """The best time and the last result. A job of more than a second runs once."""
    times: list[float] = []
    while len(times) < runs and sum(times[:1]) < 1:
        started = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - started)
    return min(times), result


def best_times(*jobs: Callable[[], Any], rounds: int) -> np.ndarray:
    """Of each job. They take turns, so that a slow spell of the machine hits them all."""
    return np.min([[timed(job, 1)[0] for job in jobs] for _ in range(rounds)], axis=0)


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        cells = (cell if isinstance(cell, str) else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}" for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
