"""The clients' `project` and `scores` past the size of one request, and `copy`."""

import asyncio

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketchd import AsyncClient
from sketchd.client import row_queries
from sketchd.client.session import Session
from sketchd.errors import Conflict, InvalidInput

ROWS = np.random.default_rng(0).normal(size=(300, 80)) * 0.9 ** np.arange(80) + 1


@pytest.fixture
def sketch(client, monkeypatch):
    """One that estimates, for which 300 rows are many pieces."""
    made = client.create("s", kind="covariance", dim=80, size=8, center=True, standardize=True)
    made.push_rows(ROWS)
    monkeypatch.setattr(Session, "piece_bytes", 2000)
    monkeypatch.setattr(row_queries, "_PIECE_VALUES", 500)
    return made


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, np.float32])
def test_many_rows_get_the_answers_of_one_request(sketch, form):
    rows = form(ROWS)
    wanted = sketch.query("project", rows=rows, k=3, whiten=True)["value"]
    np.testing.assert_allclose(sketch.project(rows, 3, whiten=True), wanted, atol=1e-10)
    wanted = sketch.query("scores", rows=rows, k=3)
    for name, found in vars(sketch.scores(rows, 3)).items():
        if name in ("residual", "leverage", "distance", "contributions"):
            np.testing.assert_allclose(found, wanted[name], rtol=1e-3, atol=1e-4)


def test_contributions_are_left_out_where_they_would_be_too_many(sketch, monkeypatch):
    monkeypatch.setattr(row_queries, "MOST_CONTRIBUTIONS", ROWS.size - 1)
    dense, sparse = sketch.scores(ROWS, 3), sketch.scores(sp.csr_array(ROWS), 3)
    assert dense.contributions is sparse.contributions is sparse.distance is None and len(dense.distance) == 300
    np.testing.assert_allclose(sparse.residual, dense.residual)


@pytest.mark.parametrize("query", ["project", "scores"])
@pytest.mark.parametrize("count", [1, 300])
def test_too_many_factors_give_one_warning(sketch, query, count):
    with pytest.warns(sc.SketchWarning, match="holds only 8 factors") as heard:
        getattr(sketch, query)(ROWS[:count], 20)
    assert [warning.filename for warning in heard] == [__file__]


def test_a_fault_is_named_by_its_place_in_all_the_rows(sketch):
    rows = ROWS.copy()
    rows[250, 3] = np.nan
    with pytest.raises(InvalidInput, match=r"rows\[250\]\[3\]"):
        sketch.project(rows, 3)


def test_a_copy_has_the_names_answers_and_receipts(server, client, tenant):
    sketch = client.create("s", kind="covariance", dim=80, size=8, window="1h")
    sketch.set_labels(sc.Labels(columns=tuple(f"c{n}" for n in range(80))))
    sketch.push_rows(ROWS, key="first")

    async def copy():
        async with AsyncClient(server.url, tenant) as waiting:
            return await (await waiting.copy("s", "t")).project(ROWS[:3], 2)

    np.testing.assert_allclose(asyncio.run(copy()), sketch.project(ROWS[:3], 2))
    assert client.sketch("t").labels() == sketch.labels() and client.sketch("t").push_rows(ROWS, key="first").repeat
    with pytest.raises(Conflict):
        client.copy("s", "t")
