import subprocess
import sys

import pytest

import sketchd


@pytest.mark.parametrize("command", [[], ["fit"], ["serve"]])
def test_help_loads_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "sketchd", *command, "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage: sketchd" in done.stdout and "typer" in loaded
    assert not loaded & {"numpy", "fastapi", "httpx", "grpc", "pyarrow"}


def test_version(run):
    assert run("--version").out == f"sketchd {sketchd.__version__}\n"


def test_a_bad_flag_is_named(run):
    outcome = run("serve", "--grpc-port", 70000)
    assert outcome.code == 2 and "--grpc-port" in outcome.err


@pytest.mark.parametrize("variable", ["SKETCHD_WORKERS", "SKETCHD_LIMITS__BODY_BYTES", "SKETCHD_LIMITS"])
def test_a_bad_variable_is_named(run, monkeypatch, variable):
    monkeypatch.setenv(variable, "many")
    outcome = run("serve")
    assert outcome.code == 2 and variable.removeprefix("SKETCHD_") in outcome.err.upper()
