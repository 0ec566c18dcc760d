"""After `warm_up`, no input makes a loop compile again: a worker relies on that once it is ready."""

import gc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.sparse as sp
from numba.core.dispatcher import Dispatcher

import sketch_core as sc
from sketch_core.registry import sketch_type
from tests.core.cases import Case, cases, counts


def compiled_loops():
    dispatchers = [found for found in gc.get_objects() if type(found) in Dispatcher.__subclasses__()]
    return {(loop.__name__, str(signature)) for loop in dispatchers for signature in loop.signatures}


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def use(case, rows):
    sketch = case.make()
    for form in (np.asarray, read_only, np.asfortranarray, lambda a: a.astype(np.int32)):
        case.send(sketch, *map(form, case.arguments(rows)))
    if case.takes == "rows":
        case.feed(sketch, sp.csr_array(rows))
    sketch.merge(restored := sc.from_bytes(sketch.to_bytes()))
    case.feed(restored, rows)
    sketch.factors(2)
    if case.spec["kind"] == "transformed" and "b" not in case.spec:
        sketch.product(np.ones((rows.shape[1], 2)))
        sketch.solve(np.ones(len(rows)))
    elif case.spec["kind"] == "covariance":
        sketch.scores(sp.csr_array(rows), 8)


def loops_before_and_after():
    for kind in sc.KINDS:
        sketch_type(kind).warm_up()
    before = compiled_loops()
    for case in cases():
        use(case, counts())
    large = counts(height=2000, width=300)
    for options in ({}, {"center": True}, {"monitor": True}, {"method": "sparse_fd"}, {"method": "fast_fd_sparse"}):
        use(Case({"kind": "covariance", "dim": 300, "size": 16} | options, "rows", False), large)
    for method in ("auto", "logsum"):
        use(
            Case({"kind": "transformed", "shape": large.shape, "memory": 2**20, "method": method}, "updates", False),
            large,
        )
    named = sc.TransformedSketch(memory=9000)
    for ids in np.arange(20_000), np.arange(20_000, dtype=np.int32), [f"user {n}" for n in range(20_000)]:
        named.update(ids, np.arange(20_000) % 300, np.ones(20_000))
    named.merge(sc.from_bytes(named.to_bytes()))
    (
        named.recommend(1, k=2),
        named.recommend(1),
        named.recommend(history={1: -2}),
        named.product([1], rows=[1], columns=[1]),
    )
    operator = sc.learn_sketch([counts()], 30, 2, method="inner_product")
    operator.factor(counts())
    operator.solve(counts()[:, :3], counts()[:, 3])
    return before, compiled_loops()


def test_nothing_is_compiled_after_warming_up():
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        before, after = fresh.submit(loops_before_and_after).result()
    assert len(before) > 10 and after == before
