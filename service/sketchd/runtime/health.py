"""A container's health check: `python -m sketchd.runtime.health` ends with status 0 if the local server is ready.

It cannot see the server's flags. So a server writes its address to `SKETCHD_ADDRESS_FILE`, if that is set.
"""

import http.client
import os
import ssl
import sys
from contextlib import closing, suppress
from pathlib import Path

from sketchd.model.addresses import join_address, local_host

# Longer than `/readyz` waits for Redis, and within the 5 seconds that the Dockerfile allows.
_TIMEOUT_SECONDS = 4


def obstacle() -> str | None:
    address = _address()
    # The certificate is for the public name, and nothing secret is sent.
    any_certificate = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    any_certificate.check_hostname = False
    any_certificate.verify_mode = ssl.CERT_NONE
    try:
        try:
            return _ask(http.client.HTTPConnection(address, timeout=_TIMEOUT_SECONDS))
        except (ConnectionResetError, http.client.BadStatusLine):  # how a TLS port takes plain text
            return _ask(http.client.HTTPSConnection(address, timeout=_TIMEOUT_SECONDS, context=any_certificate))
    except (OSError, http.client.HTTPException) as error:
        return f"{address} does not answer: {error}"


def _address() -> str:
    if file := os.environ.get("SKETCHD_ADDRESS_FILE"):
        with suppress(OSError):
            return Path(file).read_text()
    port = os.environ.get("SKETCHD_PORT", "")
    return join_address(
        local_host(os.environ.get("SKETCHD_HOST") or "127.0.0.1"), int(port) if port.isdecimal() else 8080
    )


def _ask(connection: http.client.HTTPConnection) -> str | None:
    with closing(connection):
        connection.request("GET", "/readyz")  # needs no key, and no root path
        reply = connection.getresponse()
        return (
            None if reply.status == http.HTTPStatus.OK else reply.read().decode(errors="replace") or str(reply.status)
        )


if __name__ == "__main__":
    sys.exit(obstacle())
