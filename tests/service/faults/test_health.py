"""The Dockerfile's own health check, and the probe behind it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import trustme

from sketchd.store.connection import check_writable, connect
from tests.support.servers import RedisServer, Server

DOCKERFILE = (Path(__file__).parents[3] / "Dockerfile").read_text()


def health_check(**variables):
    _, *arguments = json.loads(re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1])
    environment = os.environ | {f"SKETCHD_{name.upper()}": str(value) for name, value in variables.items()}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    return done.returncode, done.stderr


@pytest.mark.parametrize("has_tls", [False, True])
def test_the_health_check_with_keys_a_port_and_a_root_path(tmp_path, has_tls):
    options = {"admin_key": "k" * 20, "address_file": tmp_path / "address"}
    if has_tls:
        authority, pem = trustme.CA(), tmp_path / "both.pem"
        pem.write_bytes(authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes())
        authority.cert_pem.write_to_path(pem, append=True)
        options |= {"tls_cert": pem, "tls_key": pem}
    with Server(tmp_path, "--root-path", "/tools", workers=1, **options) as server:
        assert "SKETCHD_ADDRESS_FILE=" in DOCKERFILE
        assert health_check(address_file=options["address_file"]) == (0, "")
        assert health_check(address_file=tmp_path / "unwritten", host="0.0.0.0", port=server.port) == (0, "")
        server.redis().config_set("maxmemory", 1)
        status, words = health_check(port=server.port)
        assert status == 1 and "out of memory" in words
    status, words = health_check(port=server.port)
    assert status == 1 and "does not answer" in words


def test_the_probe_names_a_key_as_managed_services_require(tmp_path):
    with RedisServer(tmp_path, "--slowlog-log-slower-than", 0) as store, connect(store.url) as client:
        check_writable(client)
        (command,) = [entry["command"] for entry in client.slowlog_get() if entry["command"].startswith(b"EVAL")]
        assert re.search(rb" 1 sketchd:probe:\d+$", command) and not client.keys()
