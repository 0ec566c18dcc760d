"""Run examples/node against a server of its own, and check what it prints."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.servers import Server

EXAMPLE = Path(__file__).parent.parent / "examples" / "node"
EXPECTED = "batch 1 is durable\nsingular values: 4, 3\n"

if __name__ == "__main__":
    subprocess.run(["npm", "install", "--silent", "--no-package-lock", "--no-audit"], cwd=EXAMPLE, check=True)
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder), workers=1) as server:
        printed = subprocess.check_output(["node", "pca.mjs", server.grpc_address], cwd=EXAMPLE, text=True, timeout=60)
    if printed != EXPECTED:
        sys.exit(f"The Node example printed {printed!r}, not {EXPECTED!r}")
