"""Which certificates the client trusts, in the same way for HTTP and for gRPC."""

import contextlib
import ssl
from pathlib import Path


def ssl_context(ca_file: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca_file)


def trusted_pem(ca_file: str | None) -> bytes:
    """All that `ssl_context` trusts. gRPC would use a list of its own, which lacks an organisation's certificates."""
    if ca_file:
        return Path(ca_file).read_bytes()
    # The context lists those of Windows' store, but not those of a folder, nor any that is no authority.
    found = [ssl.DER_cert_to_PEM_cert(der).encode() for der in ssl_context(None).get_ca_certs(binary_form=True)]
    paths = ssl.get_default_verify_paths()
    hashed = sorted(Path(paths.capath).glob("*.[0-9]")) if paths.capath else []
    for path in [*([Path(paths.cafile)] if paths.cafile else []), *hashed]:
        with contextlib.suppress(OSError):
            found.append(path.read_bytes())
    return b"\n".join(found)
