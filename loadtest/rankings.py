"""The quality of recommendations, beside implicit's ALS, item-kNN and popularity; and that of a sampled sketch.

With --data, it reads each events_*.npz (train_user, train_item, train_value, test_user, test_item), and splits
ratings_*.csv.gz (user, item, rating, time) by time.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from implicit.als import AlternatingLeastSquares
from implicit.nearest_neighbours import BM25Recommender, CosineRecommender

import sketch_core as sc
from loadtest.inputs import parser, print_table, shop_events

LENGTH = 20
USERS = 1000
GAINS = 1 / np.log2(np.arange(2, LENGTH + 2))
TRAINING_SHARE = 0.8
ALS_GRID = [{"factors": factors, "alpha": alpha, "regularization": 30} for factors in (32, 128) for alpha in (3, 15)]

Lists = list[Any]


class Split(NamedTuple):
    name: str
    train: sp.csr_matrix
    test: sp.csr_matrix
    users: np.ndarray

    @classmethod
    def of(cls, name: str, train: tuple[np.ndarray, ...], test: tuple[np.ndarray, ...]) -> "Split":
        shape = [max(known.max(), held.max()) + 1 for known, held in zip(train, test, strict=False)]
        counts = sp.csr_matrix((train[2].astype(float), train[:2]), shape)
        wanted = sp.csr_matrix((np.ones(len(test[0])), test), shape)
        wanted = (wanted - wanted.multiply(counts != 0)).sign()
        users = np.flatnonzero(np.diff(counts.indptr) * np.diff(wanted.indptr))
        return cls(name, counts, wanted, np.random.default_rng(0).permutation(users)[:USERS])

    @classmethod
    def by_time(cls, name: str, *events: np.ndarray) -> "Split":
        """The events are in order of time. The last fifth of each user's are the test."""
        user = events[0]
        order = np.argsort(user, kind="stable")
        counts = np.bincount(user)
        rank = np.empty(len(user))
        rank[order] = np.arange(len(user)) - np.repeat(counts.cumsum() - counts, counts)
        is_early = rank < TRAINING_SHARE * counts[user]
        return cls.of(name, tuple(part[is_early] for part in events), tuple(part[~is_early] for part in events[:2]))

    def judged(self, lists: Lists) -> tuple[float, float]:
        """Recall and NDCG."""
        wanted = [self.test[user].indices for user in self.users]
        pairs = [(np.isin(np.array(found, int), truth), len(truth)) for found, truth in zip(lists, wanted, strict=True)]
        ndcg = np.mean([GAINS[: len(hits)] @ hits / GAINS[:count].sum() for hits, count in pairs])
        return float(np.mean([hits.sum() / count for hits, count in pairs])), float(ndcg)


def splits(folder: Path | None) -> Iterator[Split]:
    if folder is None:
        yield Split.by_time("generated, by time", *shop_events(300_000))
        return
    for path in sorted(folder.glob("events_*.npz")):
        data = np.load(path)
        train = data["train_user"], data["train_item"], data.get("train_value", np.ones(len(data["train_user"])))
        yield Split.of(path.stem.removeprefix("events_"), train, (data["test_user"], data["test_item"]))
    for path in sorted(folder.glob("ratings_*.csv.gz")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        table = table[np.argsort(table[:, 3], kind="stable")]
        user, item = (np.unique(ids, return_inverse=True)[1] for ids in table.T[:2])
        yield Split.by_time(f"{path.name.split('_')[1]}, by time", user, item, table[:, 2])


def sketch_of(split: Split, memory: int | str = "64MiB") -> sc.TransformedSketch:
    sketch = sc.TransformedSketch(memory=memory)
    sketch.update(split.train)
    return sketch


def ours(split: Split, memory: int | str = "64MiB", k: int | None = None) -> Lists:
    return sketch_of(split, memory).recommend_many(split.users, LENGTH, k).ids


def peer(split: Split, make: Callable[[], Any]) -> Lists:
    """It gets log1p of the amounts, as the sketch does."""
    train = split.train.log1p()
    train /= train.data.mean()
    model = make()
    model.fit(train, show_progress=False)
    return list(model.recommend(split.users, train[split.users], LENGTH)[0])


def popular(split: Split) -> Lists:
    order = np.argsort(-split.train.getnnz(axis=0), kind="stable")
    return [order[~np.isin(order, split.train[user].indices)][:LENGTH] for user in split.users]


def best_of(split: Split, makers: list[Callable[[], Any]]) -> tuple[float, float]:
    return max((split.judged(peer(split, make)) for make in makers), key=lambda figures: figures[1])


def cell(figures: tuple[float, float]) -> str:
    return f"{figures[0]:.3f}, {figures[1]:.3f}"


def quality(split: Split) -> list[str]:
    als = partial(AlternatingLeastSquares, random_state=0, num_threads=1)
    figures = [
        split.judged(ours(split)),
        split.judged(ours(split, k=20)),
        best_of(split, [als]),
        best_of(split, [partial(als, **options) for options in ALS_GRID]),
        best_of(split, [partial(kind, K=100, num_threads=1) for kind in (CosineRecommender, BM25Recommender)]),
        split.judged(popular(split)),
    ]
    return [split.name, *map(cell, figures)]


def sampled(split: Split) -> list[str]:
    exact = sketch_of(split).nbytes
    figures = [split.judged(ours(split, exact // share)) for share in (2, 4)]
    return [split.name, f"{exact / 1024:,.0f} KiB", *map(cell, [*figures, split.judged(popular(split))])]


def main() -> None:
    every = list(splits(parser(__doc__).parse_args().data))
    warnings.simplefilter("ignore")  # lists that popular items fill, and implicit's advice
    headings = ["data", "sketchd", "with k=20", "ALS, defaults", "ALS, best of 4", "item-kNN, best of 2", "popularity"]
    print_table(f"Recall and NDCG at {LENGTH}", headings, map(quality, every))
    headings = ["data", "exact memory", "a half", "a quarter", "popularity"]
    print_table("The same from a sampled sketch", headings, map(sampled, every))


if __name__ == "__main__":
    main()
