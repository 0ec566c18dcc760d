"""From training matrices to a `LearnedSketch`: check them, set some aside, learn, and pick the best candidate."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import LimitError, SketchError, quoted
from sketch_core.learned import methods
from sketch_core.learned.losses import EmbeddingLoss
from sketch_core.learned.operator import LearnedSketch
from sketch_core.learned.problem import as_choice
from sketch_core.learned.values import Progress
from sketch_core.linear.embeddings import as_matrix, dense, magnitude
from sketch_core.validation import as_count

METHODS = tuple(methods.METHODS)
# 2 GiB as float64.
MAX_TRAINING_VALUES = 2**28
MAX_SIZE = 4096
MAX_GREEDY_WORK = 2**36
# Each is factored once for every candidate.
_MOST_HELD_OUT = 12
# One random sketch could be lucky or unlucky.
_RANDOM_DRAWS = 3
# Sums of such values are still floats.
_LARGEST_VALUE = 1e250


def check_training(train: Any, size: Any, k: Any, method: Any = "auto", seed: Any = 0) -> list[np.ndarray]:
    """The training matrices as float64 arrays, or a `SketchError` if `learn_sketch` would refuse these arguments."""
    method = as_choice(method, METHODS, "method")
    size = as_count(size, "size", 1, MAX_SIZE)
    as_count(seed, "seed", 0, 2**63 - 1)
    if (k := as_count(k, "k", 1, 2**63)) > size:
        raise SketchError(f"must be at most size, {size}, not {k}", "k")
    matrices = _as_matrices(train)
    height, width = matrices[0].shape
    if size > height:
        raise SketchError(f"must be at most the {height} rows of the training matrices, not {size}", "size")
    if k > width:
        raise SketchError(f"must be at most the {width} columns of the training matrices, not {k}", "k")
    if methods.METHODS[method][1] is EmbeddingLoss and size < width:
        raise SketchError(f"must be at least the {width} columns that it is to embed, not {size}", "size")
    if height * size > MAX_TRAINING_VALUES:
        raise LimitError(f"times the {height:,} rows must be at most {MAX_TRAINING_VALUES:,}", "size")
    work = min(len(matrices), methods.GREEDY_MATRICES) * height * (size**3 + height * width // 8)
    if method == "greedy" and work > MAX_GREEDY_WORK:
        raise LimitError("greedy would be too slow at this shape and size; use auto", "method")
    return matrices


def _as_matrices(train: Any) -> list[np.ndarray]:
    if sp.issparse(train) or getattr(train, "ndim", None) == 2:
        train = [train]
    if not isinstance(train, Iterable) or isinstance(train, str | bytes | Mapping) or getattr(train, "ndim", 1) == 0:
        raise SketchError(f"must be a list of matrices, not {quoted(train)}", "train")
    matrices: list[np.ndarray] = []
    for at, given in enumerate(train):
        place = f"train[{at}]"
        a = as_matrix(given, place)
        if matrices and a.shape != matrices[0].shape:
            raise SketchError(f"has the shape {a.shape}, but the first matrix has {matrices[0].shape}", place)
        if (at + 1) * math.prod(a.shape) > MAX_TRAINING_VALUES:
            raise LimitError(f"has more than {MAX_TRAINING_VALUES:,} values; train on fewer matrices", "train")
        if magnitude(a) > _LARGEST_VALUE:
            raise SketchError(f"holds values past {_LARGEST_VALUE:g}; scale the data down", place)
        matrices.append(dense(a))
    if not matrices:
        raise SketchError("is empty; give at least one matrix", "train")
    return matrices


def learn_sketch(
    train: Any, size: int, k: int, seed: int = 0, method: str = "auto", progress: Progress | None = None
) -> LearnedSketch:
    """Learn a CountSketch for rank-k factors, or for least squares, of matrices like those given.

    - `train`: a sequence of (n, d) matrices, or one. Of five or more, a fifth (at most 12) is set aside to choose among
      candidates, and to measure the errors in the result's `report`.
    - `size`: the sketch's rows, up to n and 4,096.
    - `k`: the rank to be good at, up to `size`.
    - `seed`: the source of its randomness.
    - `method`: "auto", "inner_product", "greedy", "values", "few_shot" or "one_shot"; for least squares, "heavy_rows"
      or "embedding".
    - `progress`: called often with the fraction done. It may raise to stop the training.

    Raises `SketchError` for bad input, and `LimitError` past 2²⁸ values. After Li, Lin, Liu, Vakilian and Woodruff
    (2023).

    >>> rng = np.random.default_rng(0)
    >>> pattern = rng.normal(size=(60, 4))
    >>> train = [pattern @ rng.normal(size=(4, 30)) + 0.1 * rng.normal(size=(60, 30)) for _ in range(10)]
    >>> report = learn_sketch(train, size=6, k=4).report
    >>> report["learned_error"] < 0.2 * report["random_error"]
    True
    """
    given = check_training(train, size, k, method, seed)
    if progress is not None and not callable(progress):
        raise SketchError(f"must be a function, not {quoted(progress)}", "progress")
    report_progress = progress or (lambda fraction: None)
    report_progress(0.0)
    size = int(size)
    k = int(k)
    scale = max(map(magnitude, given))
    held_out = methods.spread(range(4, len(given), 5), _MOST_HELD_OUT)
    fitted = [a / scale for at, a in enumerate(given) if at not in held_out]
    trainer = methods.Trainer(
        fitted, size, k, np.random.default_rng(seed), lambda fraction: report_progress(0.9 * fraction)
    )
    learn, loss = methods.METHODS[method]
    validation_losses = [loss(a, k) for a in [given[at] / scale for at in held_out] or fitted]

    offer = learn(trainer)
    randoms = [trainer.random() for _ in range(_RANDOM_DRAWS)]
    unit = 1.0 if loss is EmbeddingLoss else scale
    errors = []
    candidates = [*offer.values(), *randoms]
    for candidate in candidates:
        errors.append(unit * trainer.error(candidate, validation_losses))
        report_progress(0.9 + 0.1 * (len(errors) - 1) / len(candidates))
    if method in ("auto", "embedding"):
        offer["random"] = randoms[int(np.argmin(errors[len(offer) :]))]
    scores = dict(zip(offer, [*errors[:-_RANDOM_DRAWS], min(errors[-_RANDOM_DRAWS:])], strict=False))
    chosen = min(scores, key=scores.__getitem__)
    report = {
        "method": method,
        "shape": list(given[0].shape),
        "size": size,
        "k": k,
        "seed": int(seed),
        "matrices": len(given),
        "held_out": len(held_out),
        "measure": "distortion" if loss is EmbeddingLoss else "excess_error",
        "learned_error": scores[chosen],
        "random_error": float(np.mean(errors[-_RANDOM_DRAWS:])),
        "chosen": chosen,
        "candidates": scores,
    }
    best = offer[chosen]
    landmarks = None if best.heavy is None else np.mean([a[best.heavy] for a in given], axis=0)
    report_progress(1.0)
    return LearnedSketch(best.buckets, best.values, report, landmarks)
