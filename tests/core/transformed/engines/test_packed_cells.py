"""While the matrix fits: every cell comes back as it went in, from few bytes and with little memory besides."""

import gc
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import sketch_core as sc
from sketch_core.snapshot import State, pack, unpack
from sketch_core.transformed.storage.cells import BLOCK_CELLS, Cells, Run
from sketch_core.transformed.storage.update_buffer import UpdateBuffer
from tests.core.transformed.streams import events, relative, sketch_of, total
from tests.support.memory import peak_of

SHAPE = (6000, 5000)
EVENTS = events(SHAPE, 2_500_000)
COUNTS = total(EVENTS, SHAPE)
VALUES = {
    "ones": lambda rng, n: np.ones(n),
    "counts": lambda rng, n: rng.zipf(1.3, n) % 2.0**50 + 1,
    "signed counts": lambda rng, n: rng.choice([-3.0, -1, 1, 2**53 - 1, -(2**52)], n),
    "halves": lambda rng, n: rng.integers(1, 11, n) / 2,
    "float32": lambda rng, n: rng.standard_normal(n, np.float32).astype(float),
    "float64": lambda rng, n: rng.standard_normal(n),
    "any size": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-323, 290, n),
}


def all_of(cells):
    return Run(*map(np.concatenate, zip(Run.empty(), *cells, strict=True)))


@pytest.mark.parametrize("key_bits", [6, 17, 31, 33, 52])
@pytest.mark.parametrize("kind", VALUES)
def test_cells_come_and_go_bit_for_bit(kind, key_bits):
    rng, cells, held = np.random.default_rng(key_bits), Cells(), {}
    for count in [1, 33, 3 * BLOCK_CELLS, 5, 700, 0, 2000]:
        # Keys at every scale of distance, and a third of those held taken away again.
        fresh = set((2 ** rng.uniform(0, key_bits, count) - 1).astype(np.int64).tolist()) - held.keys()
        histories = rng.integers(128, size=len(fresh)) * (count == 700)
        changes = dict(zip(fresh, zip(VALUES[kind](rng, len(fresh)), histories, strict=True), strict=True))
        gone = {key: (-value, 0) for key, (value, _) in held.items() if key % 3 == count % 3}
        keys = sorted(changes | gone)
        values, histories = np.array(list(map((changes | gone).get, keys))).reshape(-1, 2).T
        run = Run(np.array(keys, np.int64), values.copy(), histories.astype(np.uint8))
        cells.add([run.part(0, len(keys) // 3), run.part(len(keys) // 3, len(keys))])
        held = {key: cell for key, cell in (held | changes).items() if key not in gone}
        found = all_of(Cells.restore(cells.state(), 2**key_bits, 1e300))
        assert found.keys.tolist() == sorted(held) and cells.count == len(held)
        assert list(zip(found.values, found.histories, strict=True)) == [held[key] for key in sorted(held)]


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (300, 400), (2**16, 2**16), (2**31 - 1, 2**21)], ids=str)
def test_waiting_updates_add_up_in_their_order(shape):
    rng, pending, sums = np.random.default_rng(0), UpdateBuffer(shape), {}
    for delta in [np.ones(5), np.ones(900), np.full(7, 0.5), rng.random(3000), np.ones(3)]:
        i, j = (np.minimum(extent ** rng.random(len(delta)), extent).astype(np.int64) - 1 for extent in shape)
        i[0], j[0] = shape[0] - 1, shape[1] - 1
        for key, value in zip((i * shape[1] + j).tolist(), delta, strict=True):
            sums[key] = sums.get(key, 0) + value
        before = pending.summed(i, j, delta)
        assert not pending.hold(i, j, delta, room=4) and pending.hold(i, j, delta, room=10**6)
        for run in (before, pending.summed()):
            assert list(zip(run.keys, run.values, strict=True)) == sorted(sums.items())


@pytest.mark.parametrize("seed", range(8))
def test_decimals_that_cancel_leave_no_cell_whenever_the_merges_come(seed):
    rng = np.random.default_rng(seed)
    cents = rng.integers(-9999, 9999, (6, 3000)) * 10 ** rng.integers(4, size=3000)
    stays = rng.random(3000) < 0.5
    cents = np.vstack([cents, np.where(stays, 7, 0) - cents.sum(axis=0)])
    j, delta = np.tile(np.arange(3000), 7), np.array([float(Fraction(int(c), 100)) for c in cents.ravel()])
    pieces = np.split(np.arange(len(j)), np.sort(rng.integers(len(j), size=3 * seed)))
    sketch = sketch_of([(0 * j[at], j[at], delta[at]) for at in pieces], "1MiB", (1, 3000))
    assert sketch.left_product([1], {"name": "power", "p": 0}).value.tolist() == stays.tolist()


def test_counts_are_exact_in_less_than_two_and_a_half_bytes_a_cell():
    sketch, m = sketch_of(EVENTS, int(2.5 * COUNTS.nnz), SHAPE), COUNTS.log1p()
    assert sketch.summary() == {"updates": 2_500_000, "exact": True}
    for count in (1, 3, 8, 16, 27):
        b = np.random.default_rng(0).standard_normal((SHAPE[0], count))
        assert relative(sketch.product(b[: SHAPE[1]]).value, m @ b[: SHAPE[1]]) < 1e-14
        assert relative(sketch.left_product(b.T).value, b.T @ m) < 1e-14
    found = sketch.factors(20)
    np.testing.assert_allclose(found.singular_values, svds(m, 20, rng=0)[1][::-1], rtol=1e-8)
    assert found.exact and found.relative_error == 0 and found.exact_memory is None
    assert relative(m @ found.right.T, found.left * found.singular_values) < 1e-12


@pytest.mark.parametrize(("kind", "most"), [("halves", 3), ("float32", 6), ("float64", 10), ("any size", 12)])
def test_other_values_take_what_they_need_and_no_more_than_csr(kind, most):
    cells = COUNTS[:2000].tocoo()
    values = VALUES[kind](np.random.default_rng(0), cells.nnz)
    batches = [(cells.row, cells.col, values)]
    assert sketch_of(batches, most * cells.nnz, cells.shape).summary()["exact"]


def test_cancelled_cells_give_their_room_back():
    memory = int(2.5 * COUNTS.nnz)
    sketch = sketch_of([*EVENTS, *((i, j, -delta) for i, j, delta in EVENTS)], memory, SHAPE)
    assert sketch.nbytes < memory / 100
    for i, j, delta in EVENTS:
        sketch.update(i, SHAPE[1] - 1 - j, delta)
    assert sketch.summary()["exact"] and sketch.product(np.ones(SHAPE[1]), "identity").value.sum() == 2_500_000


@pytest.mark.parametrize("bytes_per_cell", [3.5, 1.25])
def test_the_peak_is_within_three_budgets_and_factors_add_only_their_own_size(bytes_per_cell):
    batches = events(SHAPE, 8_000_000, batches=2)
    batches[0] = [part.astype(np.int16) for part in batches[0]]
    memory, made = int(bytes_per_cell * total(batches, SHAPE).nnz), [sc.TransformedSketch(SHAPE)]
    sc.TransformedSketch.warm_up()

    def update_and_multiply():
        made[0] = sc.TransformedSketch(SHAPE, memory)
        for batch in batches:
            made[0].update(*batch)
        made[0].product(np.ones((SHAPE[1], 4)))

    assert peak_of(update_and_multiply) <= 3 * memory
    assert peak_of(lambda: made[0].factors(40)) <= memory + 8 * 8 * 40 * sum(SHAPE)


@pytest.mark.parametrize(
    "matrix",
    [
        sp.eye_array(900, 700),
        sp.diags_array(np.repeat([5.0, 4, 1e-3], 300)),
        sp.random_array((40, 5000), density=0.05, rng=0),
        sp.random_array((800, 3), density=0.5, rng=0) @ sp.random_array((3, 900), density=0.5, rng=1),
        sp.random_array((1500, 1200), density=0.01, rng=0),
    ],
    ids=["identity", "repeated values", "short", "rank 3", "flat"],
)
def test_exact_factors_of_awkward_spectra(matrix):
    cells = sp.coo_array(matrix)
    found = sketch_of([(cells.row, cells.col, cells.data)], "64MiB", cells.shape, f="identity").factors(12)
    values = np.linalg.svd(cells.toarray(), compute_uv=False)[:12]
    np.testing.assert_allclose(found.singular_values, values, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(cells.T @ found.left, found.right.T * values, atol=1e-7)


def test_the_cells_that_solve_unpacks_are_not_kept():
    sketch = sketch_of(EVENTS[:2], "1MiB", SHAPE)
    sketch.solve(np.ones(SHAPE[0]), ridge=1e6)  # compiles what it needs
    sketch.update(*EVENTS[2])
    tracemalloc.start()
    sketch.solve(np.ones(SHAPE[0]), ridge=1e6)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < sketch.cached_bytes + 200_000


def test_an_interrupted_merge_leaves_every_cell_in_order():
    keys, cells = np.arange(5 * BLOCK_CELLS), Cells()
    cells.add([Run(keys, np.ones(len(keys)), np.zeros(len(keys), np.uint8))])

    def interrupted():
        yield all_of(cells_before).part(0, 2 * BLOCK_CELLS)
        raise KeyboardInterrupt

    cells_before = cells.copy()
    with pytest.raises(KeyboardInterrupt):
        cells.add(interrupted())
    found = all_of(cells)
    assert np.array_equal(found.keys, keys) and np.array_equal(found.values, 1 + (keys < 2 * BLOCK_CELLS))


def test_mangled_blocks_are_refused_or_read():
    rng, refused = np.random.default_rng(0), 0
    i, j = rng.integers(300, size=(2, 12_000))
    state = unpack(sketch_of([(i, j, np.where(i < 150, 1, rng.normal(size=len(i))))], "1MiB", (300, 300)).to_bytes())
    name = "sketch/engine/cells/data"
    for _ in range(400):
        data = state.arrays[name].copy()
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        try:
            sketch = sc.from_bytes(pack(State(state.fields, state.arrays | {name: data}, state.version)))
        except sc.SnapshotError:
            refused += 1
            continue
        sketch.update(i, j, np.ones(len(i)))
        assert np.isfinite(sc.from_bytes(sketch.to_bytes()).product(np.ones(300)).value).all()
    assert 0 < refused < 400
