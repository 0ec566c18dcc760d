"""HTTP requests that are safe to repeat, repeated until they get an answer."""

import contextlib
import ssl
from typing import Any

import httpx

from sketchd import __version__
from sketchd.client.backoff import Backoff
from sketchd.client.trust import ssl_context
from sketchd.errors import Busy, InvalidInput, SketchdError, Unavailable, from_problem
from sketchd.model.addresses import Address, is_loopback

# Until a server has answered once, a refused connection more likely means a wrong address than a restart.
_FIRST_CONTACT_SECONDS = 2
_PASSING = {408: Unavailable, 429: Busy, 502: Unavailable, 503: Unavailable, 504: Unavailable}


def path_of(address: Address) -> str:
    return f"/v1/tenants/{address.tenant}/sketches/{address.name}"


class Http:
    def __init__(self, url: str, api_key: str | None, timeout: float, retry_for: float, ca_file: str | None) -> None:
        try:
            self.url = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise InvalidInput(str(error), "url") from None
        if self.url.scheme not in ("http", "https") or not self.url.host:
            raise InvalidInput(f"must look like http://127.0.0.1:8080, not {url!r}", "url")
        if api_key and not (api_key.isascii() and api_key.isprintable() and " " not in api_key):
            raise InvalidInput("holds spaces or characters that no key has", "api_key")
        self.authorization = {"authorization": f"Bearer {api_key}"} if api_key else {}
        self._retry_for = retry_for
        self._answered = False
        self._client = httpx.Client(
            base_url=self.url,
            headers=self.authorization | {"user-agent": f"sketchd/{__version__}"},
            timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
            # Loading the system's certificates takes longer than most calls do, and plain HTTP needs none.
            verify=ssl_context(ca_file) if self.url.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            trust_env=not is_loopback(self.url.host),
        )

    def request(self, method: str, path: str, *, gone_is_done: bool = False, **options: Any) -> httpx.Response:
        """With `gone_is_done`, a 404 after a lost answer means that the first attempt worked."""
        backoff = Backoff(self._retry_for)
        first_contact = Backoff(min(self._retry_for, _FIRST_CONTACT_SECONDS))
        unsure = False
        while True:
            try:
                response = self._client.request(method, path, **options)
            except httpx.TransportError as error:
                stranger = not self._answered and isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                failure = Unavailable(f"no answer from {self.url}: {str(error) or type(error).__name__}")
                (first_contact if stranger else backoff).wait(failure)
            else:
                self._answered = True
                if response.is_success or (gone_is_done and unsure and response.status_code == 404):
                    return response
                backoff.wait(_error_of(response))
            unsure = True

    def close(self) -> None:
        self._client.close()


def _error_of(response: httpx.Response) -> SketchdError:
    if response.headers.get("content-type", "").startswith("application/problem+json"):
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
            problem = response.json()
            # A gateway may speak in problems too.
            if problem["type"].startswith("urn:sketchd:") or response.status_code not in _PASSING:
                return from_problem(problem)
    kind = _PASSING.get(response.status_code, SketchdError)
    return kind(f"{response.url} answered {response.status_code} {response.reason_phrase}, and not as sketchd would")
