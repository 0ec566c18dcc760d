"""Hatchling, with the compiled loops in each wheel, so that no first answer waits for the compiler.

Editable installs and source archives are hatchling's own: they neither compile nor install what compiling needs.
"""

import os
import platform
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import hatchling.build
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.requirements import Requirement

# Those of the project's dependencies that `compile_loops` imports.
LIBRARY_NEEDS = {"llvmlite", "numba", "numpy", "pydantic", "scipy"}


def __getattr__(name: str) -> Any:
    return getattr(hatchling.build, name)


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    """As the wheel itself requires them, so that the numba that compiles is the one that will be installed."""
    dependencies = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    for_compiling = [line for line in dependencies if Requirement(line).name in LIBRARY_NEEDS]
    return hatchling.build.get_requires_for_build_wheel(config_settings) + for_compiling


class CompileLoops(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        folder = self._scratch.name
        command = [sys.executable, "-B", "-m", "tools.compile_loops", folder]
        if subprocess.run(command, cwd=self.root, env=_environment()).returncode or not os.listdir(folder):
            self.app.display_warning("The loops could not be compiled, so this wheel compiles them at their first use.")
            return
        build_data["force_include"][folder] = "sketch_core/machine_code"
        # The code is for one version of Python, one system and one architecture.
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _environment() -> dict[str, str]:
    """Without the builder's settings for numba, which the wheel's users do not share."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    if platform.machine().lower() not in ("x86_64", "amd64"):
        # Bitcode that was optimised for vectors of no fixed length, as ARM's SVE has, suits no processor without them.
        environment["NUMBA_CPU_NAME"] = "generic"
    return environment
