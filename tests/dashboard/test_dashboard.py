import re

import numpy as np
import pytest
from playwright.sync_api import expect

import sketch_core as sc
from sketchd import demo
from tests.core.transformed.streams import events
from tests.support.servers import Server

MARKUP = "<script>alert(1)</script>"
DROP = """([selector, name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    const drop = new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true});
    document.querySelector(selector).dispatchEvent(drop);
}"""


def figure(page, label):
    return page.get_by_role("group", name=label).locator("strong")


def test_from_an_empty_tenant_to_the_factors_of_a_dropped_file(page, server, client, tenant):
    page.goto(f"{server.url}/#/{tenant}")
    expect(page.get_by_text("No sketches yet")).to_be_visible()
    page.evaluate(DROP, [".blank", "week.csv", f"{MARKUP},=load\n9,1\n-9,2\n0,3\n"])
    expect(page.get_by_text("week.csv has 3 rows of 2 columns.")).to_be_visible()
    page.get_by_role("button", name="Create").click()
    expect(figure(page, "Rows")).to_have_text("3")
    expect(page.locator(".loadings th").first).to_have_text(MARKUP)
    for panel in ("Spectrum", "Explained variance", "Drift", "Covariance"):
        expect(page.get_by_role("region", name=panel).locator("svg, canvas").first).to_be_visible()

    page.evaluate(DROP, [".dropzone", "gaps.csv", f"=load,{MARKUP}\n4,\n"])
    expect(page.get_by_role("alert").filter(has_text="gaps.csv, line 2, column 2")).to_contain_text("Nothing of it")
    page.locator("input[name=missing]").fill("0")
    page.get_by_role("button", name="Try again").click()
    expect(figure(page, "Rows")).to_have_text("4")
    np.testing.assert_allclose(client.sketch("week").factors(1).mean, [0, 2.5], atol=1e-12)

    page.evaluate(DROP, [".dropzone", "renamed.csv", f"=load,{MARKUP}\n4,\n"])
    expect(page.get_by_text("renamed.csv had been added before")).to_be_visible()
    assert client.sketch("week").info()["rows"] == 4
    page.get_by_role("button", name="Add again").click()
    expect(figure(page, "Rows")).to_have_text("5")

    downloads = {}
    for label in ("Snapshot", "Loadings (.csv)", "Factors (.npz)"):
        with page.expect_download() as download:
            page.get_by_role("button", name=label).click()
        downloads[label] = download.value.path()
    assert downloads["Snapshot"].read_bytes() == client.sketch("week").export()
    assert (
        "'=load" in downloads["Loadings (.csv)"].read_text() and len(np.load(downloads["Factors (.npz)"])["right"]) == 2
    )


def test_a_dominant_column_is_named_and_the_option_that_mends_it_works(page, server, client, tenant):
    text = f"{MARKUP},heat,load\n9e9,1,5\n-9e9,2,1\n0,4,2\n"
    note = page.get_by_role("status").filter(has_text="nearly all the variance")
    for name in ("raw", "scaled"):
        page.goto(f"{server.url}/#/{tenant}")
        page.get_by_role("button", name="New sketch").first.click()
        page.evaluate(DROP, ["dialog", f"{name}.csv", text])
        expect(page.get_by_text("has 3 rows of 3 columns.")).to_be_visible()
        page.get_by_label("Standardize").set_checked(name == "scaled")
        page.get_by_role("button", name="Create").click()
        expect(page.get_by_role("region", name="Spectrum")).to_be_visible()
        if name == "raw":
            expect(note).to_contain_text(f"The column {MARKUP} holds")
            expect(note).to_contain_text("Standardize")
    expect(note).to_have_count(0)
    assert client.sketch("scaled").spec["standardize"] and "standardize" not in client.sketch("raw").spec


def test_a_sampled_sketch_says_how_far_off_it_is_and_what_would_be_exact(page, server, client, tenant):
    sketch = client.create("clicks", kind="transformed", shape=(300, 200), memory=12_000)
    sketch.stream_updates(events((300, 200), 60_000))
    page.goto(f"{server.url}/#/{tenant}")
    expect(page.get_by_role("row", name="clicks")).to_contain_text(
        re.compile(r"\d+% offsampled; exact in about [\d.]+ KiB")
    )
    page.get_by_role("link", name="clicks").click()
    expect(figure(page, "Accuracy")).to_have_text(re.compile(r"\d+% off"))
    expect(page.get_by_text(re.compile(r"is sampled\..* about \d+%\. About [\d.]+ KiB of memory"))).to_be_visible()
    sketch.raise_memory("1MiB")
    expect(page.get_by_role("group", name="Memory")).to_contain_text("of a budget of 1 MiB")


def test_the_list_says_how_certain_the_largest_variance_is(page, server, client, tenant):
    rows = np.random.default_rng(0).standard_normal((2000, 200))
    client.create("narrow", kind="covariance", dim=5).push_rows(rows[:, :5])
    client.create("noise", kind="covariance", dim=200, size=4).push_rows(rows)
    page.goto(f"{server.url}/#/{tenant}")
    expect(page.get_by_role("row", name="narrow")).to_contain_text("Within 0.01%")
    expect(page.get_by_role("row", name="noise")).to_contain_text(re.compile(r"Within [1-9][\d,]+%"))


def test_from_an_event_log_to_recommendations(page, server, client, tenant):
    log = f"when,user,item\n1,ann,tea\n2,bo,tea\n3,bo,{MARKUP}\n4,cy,beer\n"
    page.goto(f"{server.url}/#/{tenant}")
    page.get_by_role("button", name="New sketch").first.click()
    page.get_by_label("Kind").select_option("transformed")
    page.evaluate(DROP, ["dialog", "log.csv", log])
    page.get_by_text("How to read the file").click()
    page.get_by_label("Triples").fill("user,item")
    page.get_by_role("button", name="Create").click()
    expect(page.locator(".traits")).to_contain_text("3 × 3, open")
    expect(page.get_by_role("region", name="Map").locator("text")).to_have_count(3)

    search = page.get_by_role("search").get_by_label("Id")
    search.fill("ann")
    search.press("Enter")
    recommended = page.get_by_role("region", name="Recommended columns").get_by_role("button")
    expect(recommended).to_have_text(client.sketch("log").recommend("ann").ids)
    expect(page.get_by_role("region", name="Similar rows").get_by_role("button").first).to_have_text("bo")
    page.get_by_role("region", name="Map").locator("text", has_text="tea").click()
    expect(page.get_by_role("region", name="Similar columns").get_by_role("button").first).to_have_text(MARKUP)
    search.fill("nobody")
    search.press("Enter")
    expect(page.get_by_role("alert").filter(has_text="No row or column is named “nobody”")).to_be_visible()


def test_it_polls_with_etags_and_tells_offline_from_deleted(page, server, client, tenant):
    sketch = client.create("clicks", kind="transformed", shape=(3, 3))
    sketch.push_updates([0], [1], [5])
    page.goto(f"{server.url}/#/{tenant}/clicks")
    with page.expect_response(lambda response: "/factors" in response.url and response.status == 304):
        expect(figure(page, "Updates")).to_have_text("1")
    page.context.set_offline(True)
    expect(page.locator("#trouble")).to_contain_text("cannot be reached")
    sketch.push_updates([1], [1], [5])
    page.context.set_offline(False)
    expect(figure(page, "Updates")).to_have_text("2")
    expect(page.locator("#trouble")).to_be_hidden()
    sketch.delete()
    expect(page.get_by_text("No such sketch")).to_be_visible()
    page.goto(f"{server.url}/#/no%20spaces")
    expect(page.locator("#trouble")).to_contain_text("tenant: must be")


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_pictures_by_keyboard_on_a_phone(page, server, client, tenant, theme):
    sketch = client.create("camera", kind="covariance", dim=demo.SIDE**2, size=16, center=True)
    sketch.push_rows(demo.pictures(np.random.default_rng(0), 300))
    page.emulate_media(color_scheme=theme)
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"{server.url}/#/{tenant}")
    link = page.get_by_role("link", name="camera")
    expect(link).to_be_visible()
    for _ in range(12):
        if not link.evaluate("link => link === document.activeElement"):
            page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator(".gallery figure")).to_have_count(12)
    expect(page.locator("html")).to_have_attribute("data-theme", theme)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_key_entry(page, tmp_path):
    key = "a-key-for-the-dashboard-test"
    with Server(tmp_path, workers=1, admin_key=key) as server, server.client(api_key=key) as client:
        client.import_sketch("kept", sc.FrequentDirections(2))
        page.goto(server.url)
        for attempt, outcome in [("wrong", "refused that key"), (key, "kept")]:
            page.get_by_label("API key").fill(attempt)
            page.keyboard.press("Enter")
            expect(page.get_by_text(outcome).first).to_be_visible()
        expect(page.get_by_role("link", name="kept")).to_be_visible()
        page.get_by_role("button", name="Forget key").click()
        expect(page.get_by_text("This server needs a key")).to_be_visible()


def test_the_openapi_page_needs_nothing_from_outside(page, server):
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("Push Rows")).to_be_visible()


def test_a_dropped_file_has_a_tick_box_for_each_column(page, server, client, tenant):
    page.goto(f"{server.url}/#/{tenant}")
    expect(page.get_by_text("No sketches yet")).to_be_visible()
    page.evaluate(DROP, [".blank", "log.csv", f"when,{MARKUP},b,c\n2024-01-02,1,2,\n2024-01-03,3,5,7\n"])
    preview = page.get_by_role("group", name="Preview")
    expect(preview.get_by_label("when")).not_to_be_checked()
    expect(page.get_by_role("alert").filter(has_text="is missing")).to_contain_text("“Missing cells: skip”")
    preview.get_by_label("c", exact=True).uncheck()
    expect(page.get_by_text("log.csv has 2 rows of 2 columns.")).to_be_visible()
    page.get_by_role("button", name="Create").click()
    expect(figure(page, "Rows")).to_have_text("2")
    assert client.sketch("log").labels().columns == (MARKUP, "b")


def test_the_demos_fault_is_listed_and_accepted_and_a_sketch_is_deleted(page, server, client, tenant):
    monitor, rng = demo.MONITOR, np.random.default_rng(0)
    sketch = client.create("s", kind="covariance", dim=demo.SENSORS, center=True, standardize=True, monitor=monitor)
    sketch.set_labels(sc.Labels(columns=tuple(f"{MARKUP} {number}" for number in range(demo.SENSORS))))
    sketch.stream_rows(demo.telemetry(rng, tick) for tick in range(20))
    page.goto(f"{server.url}/#/{tenant}/s")
    incidents = page.get_by_role("region", name="Incidents")
    expect(incidents.locator(".marked strong")).to_have_text(f"{MARKUP} 0")
    expect(incidents.locator("svg .threshold")).to_have_count(1)
    incidents.get_by_role("button", name="Accept as normal").click()
    expect(incidents).to_contain_text("No incident is open.")
    assert sketch.incidents().is_open.tolist() == [False]
    for panel in ("Alarm rate", "Drift", "Leading singular values"):
        expect(page.get_by_role("region", name=panel).locator("svg")).to_be_visible()
    expect(figure(page, "Accuracy")).to_have_text("All 16 factors")
    for choice, left in [("Cancel", 1), ("Delete for good", 0)]:
        page.get_by_role("button", name="Delete", exact=True).click()
        page.get_by_role("button", name=choice).click()
        expect(page.get_by_role("dialog")).to_have_count(0)
        assert len(client.list()) == left
