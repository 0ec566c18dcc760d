"""Each hand-written piece beside the library call that would replace it, by what a user would notice."""

import argparse
import io
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

import sketch_core as sc
from loadtest.inputs import best_times, embeddings, print_table, runs_of, sparse_rows
from sketch_core.covariance.algebra import kernels
from sketch_core.naming.names import Names
from sketch_core.naming.texts import Texts
from sketchd.formats.structured.arrow_sizes import unpacked_size


def csr(parts: Any, width: int) -> sp.csr_array:
    indptr, indices, data = parts
    return sp.csr_array((data, indices.view(np.int32), indptr.astype(np.int32)), (len(indptr) - 1, width))


def blas_gram_operator(added: list[np.ndarray], taken: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    def times(vectors: np.ndarray) -> np.ndarray:
        vectors = vectors.astype(taken.dtype)
        return sum(((matrix @ vectors.T).T @ matrix for matrix in added), -(taken @ vectors.T).T @ taken)

    return times


def numpy_power_sums(rows: Any, weights: np.ndarray, pivot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearby = rows - pivot
    return weights @ nearby, weights @ np.square(nearby, out=nearby)


def scipy_hashed_rows(parts: Any, buckets: np.ndarray, signs: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    hashing = sp.csr_array((signs, (buckets, np.arange(len(signs)))), (shape[0], len(signs)))
    return (hashing @ csr(parts, shape[1])).toarray()


DENSE: dict[str, Callable[..., Any]] = {
    "dense_gram_operator": blas_gram_operator,
    "power_sums": numpy_power_sums,
    "shift_and_scale": lambda rows, pivot, offset, roots, gains, dtype: (
        (rows - pivot - offset) * roots[:, None] * gains
    ).astype(dtype),
}
SPARSE: dict[str, Callable[..., Any]] = {
    "sparse_times": lambda parts, right: csr(parts, len(right)) @ right,
    "sparse_transposed_times": lambda parts, right, width: csr(parts, width).T @ right,
    "hashed_rows": scipy_hashed_rows,
    "has_repeats": lambda *_: True,
}


def updates(batches: list[Any], replaced: dict[str, Any]) -> None:
    with mock.patch.dict(vars(kernels), replaced):
        sketch = sc.FrequentDirections(batches[0].shape[1], 64, center=True)
        for batch in batches:
            sketch.update(batch)


def kernel_rows() -> Iterator[list[Any]]:
    documents = sparse_rows(None)
    unsorted = documents[:, np.random.default_rng(0).permutation(documents.shape[1])]
    for name, rows, peers in ("dense", embeddings(20_000, 1536), DENSE), ("sparse", unsorted, SPARSE):
        batches = runs_of(rows, 2000)
        choices = {name: {name: peer} for name, peer in peers.items()} | {"all of these": peers}
        jobs = [partial(updates, batches, replaced) for replaced in choices.values()]
        ours, *theirs = best_times(partial(updates, batches, {}), *jobs, rounds=7)
        yield from ([name, kernel, time / ours] for kernel, time in zip(choices, theirs, strict=True))


def by_table(known: Names, batches: list[pa.Array]) -> None:
    for batch in batches:
        _, offsets, data = batch.buffers()
        known.find(Texts(np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int64)))


def by_arrow(known: pa.Array, batches: list[pa.Array]) -> None:
    """Arrow keeps no table between calls, so it hashes all the known names for each batch."""
    for batch in batches:
        pc.index_in(batch, known)


def by_arrow_and_dict(known: dict[str, int], batches: list[pa.Array]) -> None:
    for batch in batches:
        encoded = batch.dictionary_encode()
        np.array([known[name] for name in encoded.dictionary.to_pylist()]).take(encoded.indices.to_numpy())


def name_rows() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for count in 10_000, 1_000_000:
        names = [f"user-{number:08x}" for number in rng.permutation(count) * 997]
        known = Names(names), pa.array(names, pa.large_string()), {name: at for at, name in enumerate(names)}
        for size in 100, 100_000:
            batches = [known[1].take(rng.integers(count, size=size)) for _ in range(3)]
            ways = zip((by_table, by_arrow, by_arrow_and_dict), known, strict=True)
            ours, *theirs = best_times(*(partial(way, held, batches) for way, held in ways), rounds=2)
            yield [count, size, *(np.array(theirs) / ours)]


def bomb_row() -> list[Any]:
    sink = io.BytesIO()
    table = pa.table({"a": np.zeros(2**26)})
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    data = sink.getvalue()
    tracemalloc.start()
    unpacked_size(memoryview(data), 2**28)
    ours = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [len(data), ours, pa.ipc.open_stream(data).read_next_batch().nbytes]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    sc.FrequentDirections.warm_up()
    print_table("The time of whole updates without one kernel", ["rows", "kernel", "times ours"], kernel_rows())
    headings = ["names", "ids in a batch", "Arrow's index_in", "dictionary_encode and a dict"]
    print_table("The time to find ids, over that of our table", headings, name_rows())
    print_table("The bytes to learn that an Arrow file is too large", ["file", "ours", "Arrow's reader"], [bomb_row()])


if __name__ == "__main__":
    main()
