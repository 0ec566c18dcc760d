"""After `warm_up`, no input makes a loop compile again: a ready worker and a wheel rely on that."""

import gc
import importlib
import pkgutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numba.core.dispatcher import Dispatcher

import sketch_core as sc
from tests.core.cases import Case, cases, counts
from tools.compile_loops import WARM_UPS


def loops():
    return [found for found in gc.get_objects() if type(found) in Dispatcher.__subclasses__()]


def compiled_loops():
    return {(loop.__name__, str(signature)) for loop in loops() for signature in loop.signatures}


def loops_left_out():
    """Those of the library that have no machine code, and that no other loop calls."""
    for module in pkgutil.walk_packages(sc.__path__, "sketch_core."):
        importlib.import_module(module.name)
    ours = [loop for loop in loops() if loop.__module__.startswith("sketch_core")]
    called = {name for loop in ours for name in loop.py_func.__code__.co_names}
    return {loop.__name__ for loop in ours if not loop.signatures} - called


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
    for warm_up in WARM_UPS:
        warm_up()
    left_out, before = loops_left_out(), compiled_loops()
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
    texts = [f"user {n}" for n in range(20_000)]
    for ids in np.arange(20_000), np.arange(20_000, dtype=np.int32), texts, pa.array(texts):
        named.update(ids, np.arange(20_000) % 300, np.ones(20_000))
    named.merge(sc.from_bytes(named.to_bytes()))
    (
        named.recommend(1, k=2),
        named.recommend(1),
        named.recommend(history={1: -2}),
        named.product([1], rows=[1], columns=[1]),
        named.factors(2, f="pmi"),
    )
    operator = sc.learn_sketch([counts()], 30, 2, method="inner_product")
    operator.factor(counts())
    operator.solve(counts()[:, :3], counts()[:, 3])
    return left_out, before, compiled_loops()


def test_nothing_is_compiled_after_warming_up():
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        left_out, before, after = fresh.submit(loops_before_and_after).result()
    assert not left_out
    assert len(before) > 10 and after == before
