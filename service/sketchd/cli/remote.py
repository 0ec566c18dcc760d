"""How commands reach a server."""

import sketchd

# Someone at a terminal should hear at once that no server is there. A write under way is worth waiting for.
_READ_RETRY_SECONDS, _WRITE_RETRY_SECONDS = 2, 60


def connect(url: str, tenant: str, *, writing: bool = False) -> "sketchd.Client":
    return sketchd.Client(url, tenant=tenant, retry_for=_WRITE_RETRY_SECONDS if writing else _READ_RETRY_SECONDS)
