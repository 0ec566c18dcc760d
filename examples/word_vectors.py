"""Live word vectors over gRPC. Start a server, then: python examples/word_vectors.py [URL]"""

import sys
from collections.abc import Iterator

import numpy as np

from sketchd import Client

TOPICS = [["cat", "dog", "fox", "owl"], ["red", "blue", "green", "grey"], ["rain", "snow", "wind", "fog"]]
WORDS = [word for topic in TOPICS for word in topic]
rng = np.random.default_rng(0)


def word_pairs(sentences: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each made-up sentence, a batch that adds 1 for every two words side by side."""
    for _ in range(sentences):
        ids = np.array([WORDS.index(word) for word in rng.choice(TOPICS[rng.integers(3)], 12)])
        yield np.r_[ids[:-1], ids[1:]], np.r_[ids[1:], ids[:-1]], np.ones(22)


with Client(*sys.argv[1:], tenant="examples") as client:
    pmi = {"name": "pmi", "weighted": False}
    counts = client.create("words", kind="transformed", shape=(len(WORDS), len(WORDS)), memory="1MiB", f=pmi)
    for seen in (100, 200, 300):
        counts.stream_updates(word_pairs(100))  # returns once all of it is durable
        vectors = counts.factors(3).left
        nearest = [WORDS[at] for at in np.argsort(-vectors @ vectors[0])[:4] if at]
        print(f"after {seen} sentences, nearest to cat: {', '.join(sorted(nearest))}")
    counts.delete()
