import subprocess
import sys

import pytest

import sketchd
from sketchd import errors
from sketchd.cli.results import failures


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


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (errors.Forbidden("this key may only read"), 7, "this key may only read; see --api-key and --tenant"),
        (errors.Busy("later"), 6, "later"),
        (errors.Damaged("broken"), 1, "broken"),
        (PermissionError(13, "Permission denied", "a.csv"), 1, "a.csv: Permission denied"),
        (MemoryError("8 GiB"), 1, "out of memory. 8 GiB"),
    ],
)
def test_each_failure_has_its_exit_code(capsys, error, code, message):
    assert failures.report(error) == code and capsys.readouterr().err == f"error: {message}\n"


def test_a_bug_is_not_passed_off_as_bad_input():
    with pytest.raises(KeyError):
        failures.report(KeyError("x"))


def test_set_gives_any_field_of_a_spec(run, tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n13,0\n7,0\n")
    assert run("fit", "a.csv", "-k", 1, "--set", "center=true", "--json").json()["singular_values"] == pytest.approx(
        [18**0.5]
    )
    assert "NAME=VALUE" in run("fit", "a.csv", "--set", "center").err
    assert "does not apply" in run("fit", "a.csv", "--set", "colour=red").err
