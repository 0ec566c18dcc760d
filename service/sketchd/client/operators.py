"""A learned operator on a server."""

import time
from typing import Any

from sketch_core import Factors
from sketchd.client.session import Session
from sketchd.client.wire import as_result, numbers
from sketchd.errors import SketchdError, Unavailable
from sketchd.model.addresses import Address


class RemoteOperator:
    """A `sketch_core.LearnedSketch` on a server, from `Client.train` or `Client.operator`.

    >>> a = [[3, 0], [0, 4], [0, 0]]
    >>> operator = client.train("frames", [a], size=2, k=1)
    >>> operator.wait()["method"], operator.factor(a).singular_values
    ('auto', array([4.]))
    """

    def __init__(self, session: Session, address: Address) -> None:
        self.name = address.name
        self.path = f"/v1/tenants/{address.tenant}/operators/{address.name}"
        self._session = session

    def info(self) -> dict[str, Any]:
        """The "status" and "progress" of training, and then its "report" or its "error"."""
        return self._session.http.request("GET", self.path).json()

    def wait(self, timeout: float = 3600, progress: Any = None) -> dict[str, Any]:
        """Return the report once training is done. `progress` is called with the fraction done.

        Raises `SketchdError` if training has failed, and `Unavailable` after `timeout` seconds.
        """
        deadline = time.monotonic() + timeout
        while (info := self.info())["status"] != "ready":
            if info["status"] == "failed":
                raise SketchdError(info["error"], f"operator {self.name}")
            if time.monotonic() > deadline:
                raise Unavailable(f"is still {info['status']} after {timeout:g} seconds", f"operator {self.name}")
            if progress:
                progress(info["progress"])
            time.sleep(0.2)
        return info["report"]

    def factor(self, a: Any, k: int | None = None, **options: Any) -> Factors:
        """The rank-`k` factors of the (n, d) matrix `a`. The `options` are those of `LearnedSketch.factor`."""
        return as_result(Factors, self._session.ask(f"{self.path}/factors", {"a": numbers(a, "a"), "k": k, **options}))

    def solve(self, a: Any, b: Any, **options: Any) -> Any:
        """Minimise ‖`a`·x − `b`‖, as a `sketch_core.Solution`. The `options` are those of `LearnedSketch.solve`."""
        from sketch_core import Solution

        parameters = {"a": numbers(a, "a"), "b": numbers(b, "b"), **options}
        return as_result(Solution, self._session.ask(f"{self.path}/solve", parameters))

    def export(self) -> bytes:
        """Its bytes, for `sketch_core.LearnedSketch.from_bytes`."""
        return self._session.http.request("GET", f"{self.path}/snapshot").content

    def delete(self) -> None:
        """Delete the operator for good."""
        self._session.http.request("DELETE", self.path, gone_is_done=True)
