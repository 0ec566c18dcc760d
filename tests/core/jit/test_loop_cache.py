"""The cache of machine code, on a small package of its own that each run imports anew."""

import ast
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sketch_core
from sketch_core.jit.loop_cache import SHIPPED_FOLDER, sources_of
from sketch_core.jit.targets import Target

LOOPS = "from sketch_core.jit.compiled import compiled\n"
SOURCES = {
    "__init__": "",
    "unrelated": "",
    "constants": "STEP = 1\n",
    "inner": f"{LOOPS}from toy.constants import (\n    STEP,\n)\n@compiled\ndef step(x): return x + STEP\n",
    "outer": f"{LOOPS}from toy import inner\n@compiled\ndef twice(x): return 2 * inner.step(x)\n",
}
PROGRAM = "from toy.outer import twice; print(twice(1), twice(0.5), len(twice.stats.cache_hits))"
SHIP = """
from pathlib import Path
from sketch_core.jit.shipping import ship_loaded_loops, shipped_targets
for target in shipped_targets():
    ship_loaded_loops(Path("shipped", target.processor), target)
"""


def run(folder, then="", variables=None, **options):
    """Two results, and for how many of them the machine code was loaded. Compiling is announced, once."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(folder / "home")} | (variables or {})
    command = [sys.executable, "-B", "-c", PROGRAM + then]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    *results, loaded = map(float, done.stdout.split())
    assert ["is compiling" in line for line in done.stderr.splitlines()] == [True] * (loaded < 2)
    return *results, loaded


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    (folder / "toy").mkdir()
    for name, source in SOURCES.items():
        (folder / "toy" / f"{name}.py").write_text(source)
    assert run(folder) == (4, 3, 0)
    return folder / "toy"


@pytest.fixture
def package(original, tmp_path):
    """A copy with its cache, whose files have other paths and times."""
    return shutil.copytree(original, tmp_path / "toy", copy_function=shutil.copyfile)


def test_a_copy_with_an_unrelated_change_keeps_its_machine_code(package):
    (package / "unrelated.py").write_text("STEP = 5\n")
    assert run(package.parent) == (4, 3, 2)


def test_damaged_files_are_misses_and_are_mended(package):
    files = sorted(package.rglob("*.nbc"))
    empty, short, garbled, swapped = files
    content = bytearray(garbled.read_bytes())
    swapped.write_bytes(content)
    content[len(content) // 4] ^= 1
    garbled.write_bytes(content)
    os.truncate(short, 100)
    os.truncate(empty, 0)
    assert run(package.parent) == (4, 3, 0)
    assert run(package.parent) == (4, 3, 2)
    assert sorted(package.rglob("*.nbc")) == files and all(file.stat().st_size > 100 for file in files)


def test_an_upgrade_of_a_constant_two_imports_away_on_a_full_disk(package):
    (package / "constants.py").write_text("STEP = 2\n")
    before = sorted(package.rglob("*"))
    assert run(package.parent, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))) == (6, 5, 0)
    assert sorted(package.rglob("*")) == before
    assert run(package.parent) == (6, 5, 0)


def test_a_package_that_cannot_be_written_is_cached_in_the_home_folder(package):
    shutil.rmtree(package / "__pycache__")
    (package / "__pycache__").touch()  # unlike a folder's mode, this stops root too
    assert [run(package.parent) for _ in range(2)] == [(4, 3, 0), (4, 3, 2)]


@pytest.fixture(scope="module")
def shipped(original):
    """A folder for each processor that a wheel would have code for."""
    assert run(original.parent, SHIP) == (4, 3, 2)
    return original.parent / "shipped"


def install(package, *folders):
    shutil.rmtree(package / "__pycache__")
    for folder in folders:
        shutil.copytree(folder, package / SHIPPED_FOLDER, dirs_exist_ok=True)


def test_shipped_code_is_found_whatever_the_cache_folder_and_nothing_is_written(package, shipped):
    install(package, *shipped.iterdir())
    before = sorted(package.parent.rglob("*"))
    assert run(package.parent, variables={"NUMBA_CACHE_DIR": str(package.parent / "cache")}) == (4, 3, 2)
    assert sorted(package.parent.rglob("*")) == before
    assert {file.name.split(".")[1] for file in shipped.rglob("*.nbc")} == {"twice"}


def test_the_plainest_processor_runs_its_own_level_and_compiles_rather_than_run_another(package, shipped):
    plainest = {"NUMBA_CPU_NAME": "generic"}
    others = [folder for folder in shipped.iterdir() if folder.name not in ("x86-64", "generic")]
    install(package, *others)
    assert run(package.parent, variables=plainest) == (4, 3, 0)
    install(package, *shipped.iterdir())
    assert run(package.parent, variables=plainest) == (4, 3, 2)


def test_a_level_is_runnable_only_with_every_one_of_its_instructions():
    def levels(features, triple="x86_64-unknown-linux-gnu"):
        own = Target(triple, "some", features)
        first, *others = own.runnable()
        assert first == own
        return [target.processor for target in others]

    v3 = "+cx16,+sahf,+popcnt,+crc32,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
    avx512 = "+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
    assert levels(f"{v3},{avx512}") == ["x86-64-v4", "x86-64-v3", "x86-64"]
    for feature in avx512.split(","):
        assert levels(f"{v3},{avx512}".replace(feature, "-" + feature[1:])) == ["x86-64-v3", "x86-64"]
    for feature in v3.split(","):
        assert levels(f"{v3},{avx512},-{feature[1:]}") == ["x86-64"]
    assert levels("") == ["x86-64"]
    assert levels("+neon,+sve", "aarch64-unknown-linux-gnu") == ["generic"]


def test_the_quick_search_for_imports_misses_none_in_the_library():
    root = Path(sketch_core.__file__).parent
    for file in root.rglob("*.py"):
        module = ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        sources = sources_of(module)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("sketch_core")):
                assert all({node.module, f"{node.module}.{alias.name}"} & sources for alias in node.names), module
    assert "sketch_core.transformed.sketch" not in sources_of("sketch_core.transformed.storage.packing")
