"""The build backend, on a copy of the project whose compiling is a line of Python."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
WRITES_A_FILE = "import os, sys; open(sys.argv[1] + '/loop.nbc', 'w').write(os.environ.get('NUMBA_BOUNDSCHECK', ''))"
SHIPPED = "sketch_core/machine_code/loop.nbc"


@pytest.fixture
def project(tmp_path):
    for folder in "tools", "sketch_core", "service/sketchd":
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "__init__.py").touch()
    for name in "pyproject.toml", "README.md", "tools/build_backend.py":
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


def call(project, expression, compiling=""):
    (project / "tools" / "compile_loops.py").write_text(compiling)
    command = [sys.executable, "-c", f"import build_backend; print(build_backend.{expression})"]
    environment = os.environ | {"PYTHONPATH": "tools", "NUMBA_BOUNDSCHECK": "1"}
    return subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True, check=True)


def test_a_wheel_has_the_machine_code_and_is_tagged_for_it(project):
    name = call(project, "build_wheel('.')", WRITES_A_FILE).stdout.strip()
    assert f"-cp3{sys.version_info.minor}-" in name and not name.endswith("any.whl")
    assert zipfile.ZipFile(project / name).read(SHIPPED) == b""


def test_a_failure_to_compile_gives_a_plain_wheel(project):
    done = call(project, "build_wheel('.')", WRITES_A_FILE + "; os.abort()")
    name = done.stdout.strip()
    assert name.endswith("py3-none-any.whl") and "could not be compiled" in done.stderr
    assert SHIPPED not in zipfile.ZipFile(project / name).namelist()


def test_only_a_wheel_needs_the_compiler_and_in_the_version_that_it_requires(project):
    assert "'numba==" in call(project, "get_requires_for_build_wheel()").stdout
    for target in "editable", "sdist":
        assert "numba" not in call(project, f"get_requires_for_build_{target}()").stdout
        call(project, f"build_{target}('.')", "open('compiled', 'w')")
    assert not (project / "compiled").exists()


def test_the_image_is_built_from_the_backends_files_too():
    assert {"!tools/build_backend.py", "!tools/compile_loops.py"} <= set((ROOT / ".dockerignore").read_text().split())
