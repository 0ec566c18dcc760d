"""A kind that only the registry knows of works through the server, its clients, the command line and the dashboard."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from sketchd import AsyncClient
from sketchd.access.keys import KeyFile
from sketchd.errors import Forbidden, InvalidInput
from tests.support.servers import Server

TOY = Path(__file__).parent.parent / "support" / "toy"
pytestmark = pytest.mark.xdist_group("toy")


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    """A server that has the kind, a write key and a read key."""
    server = Server(tmp_path_factory.mktemp("toy"), workers=1)
    server.environment["PYTHONPATH"] = str(TOY)
    keys = KeyFile(server.data_dir / "keys.json")
    writer, reader = keys.create("write", "acme"), keys.create("read", "acme")
    with server:
        yield server, writer, reader


def test_through_clients_that_have_never_heard_of_it(toy):
    server, writer, reader = toy
    with server.client(api_key=writer) as client, server.client(api_key=reader) as reading:
        sketch = client.create("s", kind="toy", dim=2, gain=2)
        sketch.push_rows([1, 0])
        sketch.stream_rows([[[0, 2]]])
        sketch.merge(sketch.export())
        with pytest.raises(InvalidInput, match="the rows of a toy sketch have no weights"):
            sketch.push_rows([1, 0], weights=2)
        assert reading.kinds()["toy"]["queries"]["weigh"] == ["rows", "offset"]
        assert reading.sketch("s").query("weigh", rows=[[1, 1]], offset=1)["value"].tolist() == [41]
        with pytest.raises(Forbidden):
            reading.sketch("s").push_rows([1, 0])

    async def squared_values():
        async with AsyncClient(server.url, "acme", reader) as client:
            return (await (await client.sketch("s")).factors()).singular_values ** 2

    assert asyncio.run(squared_values()) == pytest.approx([32, 8])
    assert "ToySpec" in server.http.get("/openapi.json").json()["components"]["schemas"]


def test_on_the_command_line(toy, tmp_path):
    server, writer, _ = toy
    (tmp_path / "a.csv").write_text("heat,load\n1,0\n0,2\n")
    environment = server.environment | {"SKETCHD_URL": server.url, "SKETCHD_TENANT": "acme", "SKETCHD_API_KEY": writer}

    def run(line):
        command = [sys.executable, "-m", "sketchd", *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run("fit a.csv --kind toy")["singular_values"] == [4, 2]
    assert run("push pushed a.csv --kind toy --set gain=3")["accepted"] == 2
    assert run("query pushed weigh a.csv --set offset=1")["value"] == [10, 73]


def test_in_the_dashboard(toy, browser, tmp_path):
    server, writer, _ = toy
    (tmp_path / "dropped.csv").write_text("heat,load\n1,0\n0,2\n")
    with browser.new_context() as context:
        page = context.new_page()
        page.add_init_script(f"sessionStorage.setItem('sketchd.key', {json.dumps(writer)})")
        page.goto(server.url)
        page.get_by_role("button", name="New sketch").click()
        page.get_by_label("Kind").select_option(label="Toy: the energy of each column")
        page.get_by_label("Start from a file").set_input_files(tmp_path / "dropped.csv")
        expect(page.get_by_label("Width")).to_have_value("2")
        page.get_by_label("Gain").fill("5")
        page.get_by_role("button", name="Create").click()
        expect(page.get_by_role("region", name="Top loadings")).to_contain_text("load1.000")
        expect(page.get_by_text("The charts could not be updated")).to_have_count(0)
    with server.client(api_key=writer) as client:
        assert client.sketch("dropped").factors().singular_values.tolist() == [10, 5]
