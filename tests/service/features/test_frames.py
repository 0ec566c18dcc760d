"""Frames and single named rows are matched by name, alike in the library and through the client."""

from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sketch_core as sc
from sketchd.errors import InvalidInput

SWAPPED = {"Flow": [30.0], "heat ": [3.0]}
LATER = {
    "pandas": pd.DataFrame(SWAPPED),
    "nullable": pd.DataFrame(SWAPPED).convert_dtypes(),
    "polars": pl.DataFrame(SWAPPED),
    "arrow": pa.table(SWAPPED),
    "batch": pa.record_batch(SWAPPED),
    "series": pd.DataFrame(SWAPPED).iloc[0],
    "dict": {"flow": 30, "heat": 3},
    "records": [{"flow": 30, "heat": 3}],
    "tuple": namedtuple("Row", "flow heat")(30, 3),
}


@pytest.fixture
def server(local_server):
    return local_server


@pytest.fixture(params=["library", "client"])
def make(request, client):
    def make(**spec):
        if request.param == "library":
            return (sketch := sc.create(spec)), sketch.update
        sketch = client.create("s", spec)
        return sketch, sketch.push_rows if spec["kind"] == "covariance" else sketch.push_updates

    return make


@pytest.mark.parametrize("form", LATER)
def test_later_rows(make, form):
    sketch, add = make(kind="covariance", dim=2, center=True)
    add(pd.DataFrame({"heat": [1.0], "flow": [10.0]}))
    add(LATER[form])
    np.testing.assert_allclose(sketch.factors(1).mean, [2, 20])
    np.testing.assert_allclose(sketch.project(LATER[form], 1), sketch.project([3, 30], 1))


def test_names_that_do_not_match(make):
    sketch, add = make(kind="covariance", dim=2, center=True)
    add(pd.DataFrame({2019: [1.0], 2020: [10.0]}))
    add(pd.DataFrame({2020: [10.0], 2019: [1.0]}))
    with pytest.warns(sc.SketchWarning, match=r"'2019'.*'x'"):
        add(pd.Series({"x": 1.0, "y": 10.0}))
    with pytest.raises((sc.SketchError, InvalidInput), match=r"'2019'.*'z'"):
        add({"2020": 5, "z": 5})
    np.testing.assert_allclose(sketch.factors(1).mean, [1, 10])


@pytest.mark.parametrize("shape", [None, (3, 4)])
def test_triples_and_factors(make, shape):
    sketch, add = make(kind="transformed", f="identity", **({"shape": shape} if shape else {}))
    add(pd.DataFrame({"user": ["ann", "bo"], "item": ["tea", "cake"], "stars": [4, 5]}))
    add(pl.DataFrame({"stars": [1], "item": ["cake"], "user": ["ann"]}))
    b = pd.Series({"cake": 10.0, "tea": 1.0})
    for factor in (b, b.to_dict(), b.to_frame(), pl.DataFrame({"cake": [10.0], "tea": [1.0]})):
        assert sketch.product(factor).value.ravel()[:2].tolist() == [14, 50]
    assert sketch.product(b, columns=["tea", "cake"], rows=["ann"]).value.tolist() == [14]
    assert sketch.left_product(pd.DataFrame({"bo": [1.0], "ann": [0.0]})).value[0, :2].tolist() == [0, 5]


def test_the_library_keeps_names_and_roles_in_its_snapshot_and_merges_as_released():
    sketches = [sc.FrequentDirections(2) for _ in range(3)]
    for sketch, names in zip(sketches, ["ab", "xy", "ba"], strict=True):
        sketch.update(pd.DataFrame(np.eye(2), columns=list(names)))
    first = sc.from_bytes(sketches[0].to_bytes())
    with pytest.warns(sc.SketchWarning):
        first.merge(sketches[1])
    with pytest.raises(sc.SketchError, match="differently"):
        first.merge(sketches[2])
    assert first.summary()["rows"] == 4 and first.labels.columns == ("a", "b")
    events = sc.TransformedSketch()
    events.update(pa.table({"user": ["ann"], "item": ["tea"]}))
    assert sc.from_bytes(events.to_bytes()).roles == ("user", "item")


def test_records_and_notes_over_rest(server, client, rows_path, tenant):
    for body in ([{"a": 1, "b": 0, "c": 0}], {"rows": [{"c": 0, "b": 0, "a": 2}]}):
        assert server.http.post(f"{rows_path}/rows", json=body).json()["accepted"] == 1
    reply = server.http.post(f"{rows_path}/rows?missing=skip", json=[{"a": None, "b": 1, "c": 1}]).json()
    assert reply["accepted"] == 0 and "1 row is skipped" in reply["warning"] and "?missing=0" in reply["warning"]
    assert client.sketch("rows").covariance()[0].tolist() == pytest.approx([5, 0, 0])
    answer = server.http.post(f"{rows_path}/project", json={"rows": [{"c": 0, "a": 3, "b": 0}], "k": 1}).json()
    assert np.abs(answer["value"]).tolist() == [[3]]

    events, path = client.create("e", kind="transformed", f="identity"), f"/v1/tenants/{tenant}/sketches/e/updates"
    for text in ("user,item,n\nann,tea,1\n", "item,user,n\ntea,bo,2\n"):
        assert server.http.post(path, content=text, headers={"Content-Type": "text/csv"}).is_success
    assert events.labels() == sc.Labels(("ann", "bo"), ("tea",)) and events.info()["roles"] == ["user", "item", "n"]
