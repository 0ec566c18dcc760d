"""The examples, and every snippet of the README and the docs, run as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.servers import Server

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Blocks marked `console` start servers or install things; the lifecycle and access tests cover those.
SNIPPETS = [
    (page, language, "\n".join(blocks))
    for page in PAGES
    for language in ("python", "sh")
    if (blocks := re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))
]


@pytest.fixture(scope="module")
def own_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("manual"), workers=1) as running:
        yield running


def run(command, folder, url):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "SKETCHD_URL": url, "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "urn:sketchd:problem" not in done.stdout, done.stdout[-2000:] + done.stderr
    return done.stdout


@pytest.mark.parametrize(("page", "language", "code"), SNIPPETS, ids=[f"{p.name}-{kind}" for p, kind, _ in SNIPPETS])
def test_snippets(own_server, tmp_path, page, language, code):
    code = code.replace("http://127.0.0.1:8080", own_server.url)
    printed = run(
        [sys.executable, "-c", code] if language == "python" else ["bash", "-euo", "pipefail", "-c", code],
        tmp_path,
        own_server.url,
    )
    if page.name == "tutorial.md":
        assert printed == "".join(re.findall(r"^```text\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("anomalies", r"(.* fan, from row 7200, .*\n){3}(.* power, from row 1200\d, .*\n){2}minute 22: .* over\n"),
        ("word_vectors", r"(after \d+ sentences, nearest to cat: dog, fox, owl\n){3}"),
        ("recommendations", r"for ann: lantern\nfor di: cake tin\n.*whisk: cake tin\n.*lantern, stove\n.*di, ed\n"),
        ("edge_merge", r"(site .*\n){3}top singular value: from (\d+)\.\d+ to \2\.\d+; exactly \2\.\d+\n"),
    ],
)
def test_examples(own_server, tmp_path, name, output):
    assert re.fullmatch(
        output, run([sys.executable, ROOT / f"examples/{name}.py", own_server.url], tmp_path, own_server.url)
    )


def test_the_alert_rule_is_the_one_that_promtool_tests():
    assert (ROOT / "examples/prometheus/alerts.yml").read_text() in (ROOT / "docs/monitoring.md").read_text()


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert len(links) > 10 and [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
