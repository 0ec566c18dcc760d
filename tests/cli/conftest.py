import json
import os
import sys
from dataclasses import dataclass

import pytest

from sketchd.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in an empty folder. What would be a traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # typer replaces it
    for name in [name for name in os.environ if name.startswith("SKETCHD_")]:
        monkeypatch.delenv(name)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sketchd", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def own_tenant(run, server, tenant, monkeypatch):
    monkeypatch.setenv("SKETCHD_URL", server.url)
    monkeypatch.setenv("SKETCHD_TENANT", tenant)
