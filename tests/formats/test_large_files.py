"""Files are read in pieces, whatever the order of their entries, and are measured before they are unpacked."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp

from sketchd.errors import TooLarge
from sketchd.formats.files import open_content
from sketchd.formats.sources import Target
from sketchd.formats.structured.arrow_sizes import unpacked_size
from sketchd.formats.unpacking.content import Content

WRITERS = {
    "coo.npz": sp.save_npz,
    "csr.npz": lambda path, matrix: sp.save_npz(path, matrix.tocsr()),
    "csc.npz": lambda path, matrix: sp.save_npz(path, matrix.tocsc()),
    "dense.npz": lambda path, matrix: np.savez_compressed(path, matrix.toarray()),
    "coordinate.mtx": scipy.io.mmwrite,
    "array.mtx": lambda path, matrix: scipy.io.mmwrite(path, matrix.toarray()),
}


def shuffled_entries(rng, shape, count):
    places = (rng.random(count) ** 3 * shape[0]).astype(int), rng.integers(shape[1], size=count)
    return sp.coo_array((rng.integers(1, 9, count) / 4, places), shape)


def batches_of(path, batch_bytes):
    source = open_content(Content.of_path(path), target=Target(batch_bytes=batch_bytes))
    return (sp.csr_array(batch.rows) for batch in source.batches())


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", WRITERS)
def test_any_order_and_batch_size_gives_the_matrix(tmp_path, name, seed):
    rng = np.random.default_rng(seed)
    matrix = shuffled_entries(rng, tuple(rng.integers(1, 40, 2)), 60 * seed)
    WRITERS[name](tmp_path / name, matrix)
    found = sp.vstack(list(batches_of(tmp_path / name, int(rng.choice([40, 700, 9000])))))
    np.testing.assert_array_equal(found.toarray(), matrix.toarray())


@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_a_triangle_is_placed_across_pieces(tmp_path, symmetry, sign):
    square = np.random.default_rng(0).integers(99, size=(37, 37))
    scipy.io.mmwrite(tmp_path / "a.mtx", square + sign * square.T, symmetry=symmetry)
    found = sp.vstack(list(batches_of(tmp_path / "a.mtx", 300)))
    np.testing.assert_array_equal(found.toarray(), square + sign * square.T)


@pytest.mark.parametrize("name", WRITERS)
def test_memory_is_well_below_the_matrix(tmp_path, name):
    matrix = shuffled_entries(np.random.default_rng(0), (10_000, 50), 500_000)
    WRITERS[name](tmp_path / name, matrix)
    next(batches_of(tmp_path / name, 2**24))  # loads the reader
    tracemalloc.start()
    total = sum(rows.sum() for rows in batches_of(tmp_path / name, 2**17))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == matrix.sum() and peak < 6 * 10**6


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
@pytest.mark.parametrize("new_writer", [pa.ipc.new_stream, pa.ipc.new_file])
def test_arrow_is_measured_before_it_is_decompressed(new_writer, compression):
    long_word = pa.array(["x" * 10**6]).dictionary_encode().take(np.zeros(10**5, int))
    table, sink = pa.table({"a": np.zeros(10**5), "b": long_word}), pa.BufferOutputStream()
    with new_writer(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, 30_000)
    data = sink.getvalue().to_pybytes()
    assert unpacked_size(memoryview(data), 10**9) == pytest.approx(table.nbytes, rel=0.01)

    usual = pa.default_memory_pool()
    pa.set_memory_pool(watched := pa.proxy_memory_pool(usual))
    try:
        with pytest.raises(TooLarge):
            open_content(Content.of_bytes("a", data, None), target=Target(max_bytes=10**5))
    finally:
        pa.set_memory_pool(usual)
    assert watched.max_memory() < 10**5
