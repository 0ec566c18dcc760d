"""The ways to learn, each a short composition of positions and values that offers one or more candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sketch_core.learned import positions
from sketch_core.learned.greedy import greedy_search
from sketch_core.learned.heavy_rows import HEAVY_SHARE, heavy_rows, isolating
from sketch_core.learned.losses import EmbeddingLoss, FewShotLoss, Loss, LowRankLoss
from sketch_core.learned.values import Progress, descend, top_vectors, two_vectors
from sketch_core.linear.embeddings import bucket_matrix, random_buckets

Item = TypeVar("Item")
# Its time goes with their number.
GREEDY_MATRICES = 32
_STEPS = 300


@dataclass(frozen=True)
class Candidate:
    buckets: np.ndarray
    values: np.ndarray
    heavy: np.ndarray | None = None


def spread(items: Sequence[Item], count: int) -> list[Item]:
    """At most `count` items, evenly spaced and ending with the last."""
    return [items[at] for at in np.linspace(len(items) - 1, 0, min(count, len(items))).round().astype(int)[::-1]]


@dataclass(frozen=True)
class Trainer:
    matrices: list[np.ndarray]
    size: int
    k: int
    rng: np.random.Generator
    progress: Progress

    def random(self) -> Candidate:
        return Candidate(*random_buckets(self.size, len(self.matrices[0]), self.rng))

    def error(self, candidate: Candidate, losses: Sequence[Loss]) -> float:
        sketch = bucket_matrix(candidate.buckets, candidate.values, self.size)
        return float(np.mean([loss.error(sketch) for loss in losses]))

    def loss(self, candidate: Candidate, losses: Sequence[Loss]) -> float:
        """Ranks candidates as `error` does, without the cost of finding the least possible loss."""
        sketch = bucket_matrix(candidate.buckets, candidate.values, self.size)
        return sum(loss(sketch)[0] for loss in losses)

    def losses(self, kind: type[Loss], most: int = 1000) -> list:
        return [kind(a, self.k) for a in spread(self.matrices, most)]

    def stage(self, start: float, stop: float) -> Progress:
        return lambda fraction: self.progress(start + fraction * (stop - start))

    def tuned(
        self,
        start: Candidate,
        losses: Sequence[Loss],
        span: tuple[float, float],
        steps: int = _STEPS,
        rate: float = 0.2,
    ) -> Candidate:
        values = descend(losses, start.buckets, start.values, self.size, steps, rate, self.rng, self.stage(*span))
        return Candidate(start.buckets, values, start.heavy)

    def by_inner_product(self) -> Candidate:
        average = sum(self.matrices[1:], self.matrices[0]) / len(self.matrices)
        buckets = positions.by_inner_product(average, self.size, self.k, self.rng)
        return Candidate(buckets, top_vectors(average, buckets))


Offer = dict[str, Candidate]


def auto(trainer: Trainer) -> Offer:
    """Positions decide most of the error and are cheap to try, so many are screened and only the best are tuned."""
    size = trainer.size
    k = trainer.k
    rng = trainer.rng
    profiles = positions.row_profiles(spread(trainer.matrices, 24), size, k, rng)
    screen = LowRankLoss(profiles, size)
    clusterings = []
    for rank in (k // 8, k // 4, k // 2, k) * 5:
        clusterings.append(Candidate(*positions.clustered(positions.damped(profiles, rank), size, rng)))
        trainer.progress(len(clusterings) / 80)
    clusterings.sort(key=lambda candidate: trainer.loss(candidate, [screen]))
    losses = trainer.losses(LowRankLoss)
    plain = trainer.by_inner_product()
    # Where rows form no clusters, tuned random positions can win.
    starts = [*clusterings[:3], plain, trainer.random()]
    trials = [trainer.tuned(s, losses, (0.25 + at / 16, 0.25 + (at + 1) / 16), 40, 0.3) for at, s in enumerate(starts)]
    best = min(trials, key=lambda trial: trainer.loss(trial, spread(losses, 10)))
    return {"inner_product": plain, "clustered": clusterings[0], "tuned": trainer.tuned(best, losses, (0.6, 1))}


def inner_product(trainer: Trainer) -> Offer:
    return {"inner_product": trainer.by_inner_product()}


def greedy(trainer: Trainer) -> Offer:
    matrices = spread(trainer.matrices, GREEDY_MATRICES)
    start = Candidate(*greedy_search(matrices, trainer.size, trainer.k, trainer.stage(0, 0.95)))
    return {"greedy": start, "tuned": trainer.tuned(start, trainer.losses(LowRankLoss), (0.95, 1))}


def values(trainer: Trainer) -> Offer:
    return {"tuned": trainer.tuned(trainer.random(), trainer.losses(LowRankLoss), (0, 1), 600)}


def few_shot(trainer: Trainer) -> Offer:
    start = trainer.by_inner_product()
    return {"inner_product": start, "tuned": trainer.tuned(start, trainer.losses(FewShotLoss, 3), (0, 1), 100, 0.05)}


def one_shot(trainer: Trainer) -> Offer:
    a = trainer.matrices[-1]
    buckets = trainer.random().buckets
    return {
        "one_vector": Candidate(buckets, top_vectors(a, buckets)),
        "two_vectors": Candidate(buckets, two_vectors(a, buckets, trainer.rng)),
    }


def heavy(trainer: Trainer) -> Offer:
    bases = [loss.basis for loss in trainer.losses(EmbeddingLoss)]
    rows = heavy_rows(bases, int(HEAVY_SHARE * trainer.size))
    return {"heavy_rows": Candidate(*isolating(rows, trainer.size, len(bases[0]), trainer.rng), rows)}


def embedding(trainer: Trainer) -> Offer:
    losses = trainer.losses(EmbeddingLoss)
    isolated = heavy(trainer)["heavy_rows"]
    return {
        "heavy_rows": isolated,
        "heavy_rows_tuned": trainer.tuned(isolated, losses, (0, 0.5), 600, 0.02),
        "tuned": trainer.tuned(trainer.random(), losses, (0.5, 1), 600, 0.02),
    }


METHODS: dict[str, tuple[Callable[[Trainer], Offer], type[Loss]]] = {
    "auto": (auto, LowRankLoss),
    "inner_product": (inner_product, LowRankLoss),
    "greedy": (greedy, LowRankLoss),
    "values": (values, LowRankLoss),
    "few_shot": (few_shot, LowRankLoss),
    "one_shot": (one_shot, LowRankLoss),
    "heavy_rows": (heavy, EmbeddingLoss),
    "embedding": (embedding, EmbeddingLoss),
}
"""Each method, and the error that its candidates are judged by."""
