"""Ask pip whether the dependencies have wheels for Windows and macOS. Nothing is installed or run."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PLATFORMS = [
    ("win_amd64", {"sys_platform": "win32", "platform_machine": "AMD64"}),
    ("macosx_14_0_arm64", {"sys_platform": "darwin", "platform_machine": "arm64"}),
]


def main() -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    for platform, environment in PLATFORMS:
        # pip would judge the markers by this machine, whatever --platform says.
        wanted = [
            line.partition(";")[0]
            for line in project["dependencies"]
            if not (marker := Requirement(line).marker) or marker.evaluate(environment)
        ]
        with tempfile.TemporaryDirectory() as target:
            options = ["--quiet", "--dry-run", "--only-binary=:all:", "--platform", platform, "--target", target]
            subprocess.run([sys.executable, "-m", "pip", "install", *options, *wanted], check=True)
        print(f"{platform}: all {len(wanted)} dependencies have wheels")


if __name__ == "__main__":
    main()
