"""Saved answers keep their ids, times and names."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("own_tenant")
IDS = ["-Xk3", "@ann", "007", "-1.5"]


@pytest.fixture(params=["csv", "parquet"])
def saved(request, run):
    def saved(*command):
        outcome = run(*command, "-o", f"out.{request.param}")
        assert outcome.code == 0, outcome.err
        return pd.read_csv("out.csv") if request.param == "csv" else pd.read_parquet("out.parquet")

    return saved


def test_alarms_and_scores(run, saved):
    times = pd.date_range("2026-03-10", periods=300, freq="h", tz="UTC")
    numbers = np.arange(300)
    frame = pd.DataFrame({"when": times, "heat": numbers % 7, "flow": numbers % 5 + 40 * (numbers == 250)})
    frame.to_csv("a.csv", index=False)
    run("push", "s", "a.csv", "--time", "when", "--center", "--standardize", "--monitor", "--warm-up", 200)
    alarms = saved("query", "s", "alarms")
    alarm = alarms.set_index("row").loc[250]
    assert alarms["row"].dtype == np.int64 and alarms["columns_0"].dtype.kind == "i"
    assert (alarm["names_0"], alarm["time"]) == ("flow", times[250].timestamp())
    assert pd.Timestamp(alarm["time_utc"]) == times[250] and "flow" in run("query", "s", "alarms").out
    assert list(saved("query", "s", "alarms", "--set", "after=1000")) == list(alarms)

    scores = saved("query", "s", "scores", "a.csv", "--time", "when")
    assert pd.Timestamp(scores["when"][scores["contributions_flow"].idxmax()]) == times[250]
    covariance = saved("query", "s", "covariance", "--column", "flow")
    assert list(covariance) == ["covariance_flow", "columns", "id"] and covariance["columns"].dtype.kind == "i"
    assert {"right_flow", "intervals_1"} <= set(factors := saved("query", "s", "factors")) and "mean" not in factors
    assert list(saved("factors", "s")) == ["factor", "singular_value", "heat", "flow"]
    assert saved("query", "s", "labels")["id"].tolist() == ["heat", "flow"]
    assert {"time", "time_utc"} <= set(saved("query", "s", "history"))


def test_products_and_rankings(run, client, saved):
    client.create("s", kind="transformed", f="identity").push_updates(["ann", "bo", "bo"], ["tea", "tea", "jam"], 2)
    Path("b.csv").write_text("item,price,weight\njam,1,2\ntea,3,4\n")
    product = saved("product", "s", "b.csv")
    assert product[["id", "value_price", "value_weight"]].values.tolist() == [["ann", 6, 8], ["bo", 8, 12]]
    Path("c.csv").write_text(",bo,ann\nboth,1,1\nher,0,1\n")
    assert saved("product", "s", "c.csv", "--left")[["id", "value_tea"]].values.tolist() == [["both", 4], ["her", 2]]
    assert saved("recommend", "s", "ann")["id"].tolist() == ["jam"]
    assert saved("query", "s", "recommend_many").values[:, :3].tolist() == [["ann", 1, "jam"]]
    assert run("query", "s", "recommend_many", "-o", "all.npz").code == 0
    assert json.loads(np.load("all.npz")["ids"].item()) == [["jam"], []]
    assert run("query", "s", "norms", "-o", "n.npy").code == 0 and np.load("n.npy") == pytest.approx([2, 8**0.5])

    client.create("t", kind="transformed", shape=(9, 2), f="identity").push_updates([7], [1], [3])
    np.save("b.npy", np.ones(2))
    assert saved("product", "t", "b.npy", "--row", 7).astype(int).values.tolist() == [[3, 0, 7]]


def test_the_guard_against_formulas_says_what_it_changes(run):
    Path("a.csv").write_text("user,item\n" + "".join(f"{id},tea\n" for id in IDS))
    options = "fit", "a.csv", "--triples", "user,item", "-k", 1, "-o"
    assert run(*options, "f.csv").err.count("'-Xk3', has an apostrophe") == 1
    assert pd.read_csv("f.rows.csv")["id"].tolist() == ["'-Xk3", "'@ann", "007", "-1.5"]
    assert "apostrophe" not in run(*options, "f.parquet").err
    assert pd.read_parquet("f.rows.parquet")["id"].tolist() == IDS


def test_word_vectors_as_parquet(run):
    Path("a.txt").write_text("the cat sat on the mat\n" * 5)
    assert run("embed", "a.txt", "-k", 2, "-o", "v.parquet").code == run("embed", "a.txt", "-k", 2).code == 0
    word, *numbers = Path("vectors.txt").read_text().splitlines()[1].split()
    first = pd.read_parquet("v.parquet").iloc[0]
    assert first["word"] == word and first["vector"] == pytest.approx(np.array(numbers, float), abs=1e-5)
