"""`sketchd recommend` and `sketchd forget`."""

from pathlib import Path

import pandas as pd
import pytest

pytestmark = [pytest.mark.usefixtures("own_tenant"), pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")]
LOG = "user,item\nann,tea\nbo,tea\nbo,jam\nbo,oat\ncy,tea\ncy,jam\ndi,oat\ndi,nut\n"


@pytest.fixture
def shop(run, client, own_tenant):
    Path("log.csv").write_text(LOG)
    run("push", "shop", "log.csv", "--triples", "user,item", "--json").json()
    return client.sketch("shop")


def test_a_visitor_among_and_exclude(run, shop):
    Path("stock.txt").write_text("oat\r\n\r\nnut\r\n", "utf-16")
    Path("none.txt").touch()
    for arguments, given in [
        (["ann", "--exclude", "jam"], {"id": "ann", "exclude": ["jam"]}),
        (["--history", "tea", "--among-from", "stock.txt"], {"history": ["tea"], "among": ["oat", "nut"]}),
        (["--history", ""], {"history": []}),
        (["ann", "--among-from", "none.txt"], {"id": "ann", "among": []}),
    ]:
        assert run("recommend", "shop", *arguments, "--json").json()["ids"] == shop.recommend(**given).ids
    assert "jam" in run("recommend", "shop", "ann").out
    for arguments in [], ["ann", "--all"], ["--all", "-o", "lists.npz"]:
        assert run("recommend", "shop", *arguments).code == 2


@pytest.mark.parametrize("name", ["lists.csv", "lists.parquet", None])
def test_every_list_goes_to_a_file_in_pages(run, shop, monkeypatch, name):
    monkeypatch.setattr("sketchd.cli.commands.recommending._ENTRIES_AT_ONCE", 3)
    outcome = run("recommend", "shop", "--all", "-n", 2, *(["-o", name] if name else []))
    assert outcome.code == 0, outcome.err
    if not name:
        Path(name := "piped.csv").write_text(outcome.out)
    table = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(name)
    assert list(table) == ["id", "rank", "recommended", "score"] and set(table["id"]) == {"ann", "bo", "cy", "di"}
    for user, lines in table.groupby("id"):
        expected = shop.recommend(user, n=2)
        assert list(lines["recommended"]) == expected.ids and list(lines["rank"]) == [1, 2][: len(lines)]
        assert list(lines["score"]) == pytest.approx(expected.scores)


def test_a_failure_leaves_the_earlier_file(run, shop):
    Path("lists.csv").write_text("earlier")
    assert run("recommend", "shop", "--all", "--f", "unknown", "-o", "lists.csv").code
    assert Path("lists.csv").read_text() == "earlier" and not list(Path().glob(".*"))


def test_forget_and_push_the_same_file_again(run, shop):
    Path("leavers.txt").write_text("ann\nnobody\n")
    assert run("forget", "shop").code == 2
    assert run("forget", "shop", "--rows-from", "leavers.txt", "--column", "nut", "--json").json()["forgotten"] == 2
    assert run("push", "shop", "log.csv", "--triples", "user,item", "--json").json()["accepted"] == 0
    assert shop.labels().rows == ("bo", "cy", "di") and "nut" not in shop.labels().columns


def test_with_a_shape_a_file_with_a_forgotten_name_does_not_count_twice(run, client):
    Path("log.csv").write_text(LOG)
    Path("next.csv").write_text("user,item\ned,tea\n")
    run("push", "shop", "log.csv", "--triples", "user,item", "--shape", "9x9", "--json").json()
    run("forget", "shop", "--row", "ann", "--json").json()
    assert "has since forgotten" in run("push", "shop", "log.csv", "--triples", "user,item").err
    assert run("push", "shop", "next.csv", "--triples", "user,item", "--json").json()["accepted"] == 1
    assert client.sketch("shop").labels().rows == ("", "bo", "cy", "di", "ed")
