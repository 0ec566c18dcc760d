"""The proof that a gRPC address leads to the service of the client's URL.

A server reports the port that it listens on. Behind `docker run -p` or `ssh -L`, that port of the URL's host may be
another server's, which would acknowledge rows into its own sketch of the same name.
"""

import json
from typing import Any

import grpc

from sketchd.client.http import Http, path_of
from sketchd.client.stream import error_of
from sketchd.errors import SketchdError, Unavailable
from sketchd.model.addresses import Address
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import IdentityServiceStub, SketchServiceStub

_WAY_ON = "give the client the grpc_address that leads there, or send with push_rows or push_updates"
_STRANGERS = (
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.UNIMPLEMENTED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.PERMISSION_DENIED,
)


class Endpoint:
    def __init__(self, http: Http, address: str, channel: grpc.Channel, timeout: float) -> None:
        self.channel = channel
        self._http = http
        self._address = address
        self._identify: Any = IdentityServiceStub(channel).Identify
        self._get_info: Any = SketchServiceStub(channel).GetInfo
        self._timeout = timeout
        self._proved = ""

    def require_same_service(self, sketch: Address) -> None:
        """For each stream, since a channel connects anew by itself, to whatever has the port by then."""
        try:
            is_same = self._is_same(sketch)
        except grpc.RpcError as error:
            failure = error_of(error)
            failure.add_note(f"If {self._address} is not the gRPC port of {self._http.url}, {_WAY_ON}.")
            raise failure from None
        if not is_same:
            raise SketchdError(
                f"the gRPC port {self._address} is not that of the server at {self._http.url}; {_WAY_ON}"
            )

    def _is_same(self, sketch: Address) -> bool:
        theirs = self._identity()
        if theirs == self._proved:
            return True
        info = self._http.request("GET", "/v1/info").json()
        if "identity" in info and theirs is not None:
            if info["identity"] is None:
                raise Unavailable("the server's Redis takes no writes")
            # Asked twice, as an identity may have changed in between.
            if is_same := info["identity"] == theirs or info["identity"] == self._identity():
                self._proved = info["identity"]
            return is_same
        # Front ends of two releases can share a Redis during an upgrade, but never the bundled one.
        is_mixed = "identity" in info or theirs is not None
        return not (is_mixed and info["durability"].get("bundled")) and self._has_same_sketch(sketch)

    def _identity(self) -> str | None:
        """Needs no key. `None` from an earlier release."""
        try:
            return self._identify(pb.IdentifyRequest(), timeout=self._timeout).identity
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                return None
            raise

    def _has_same_sketch(self, sketch: Address) -> bool:
        """By the microsecond of its creation. The key is sent only to a server that wants one."""
        created = self._http.request("GET", path_of(sketch)).json()["created"]
        request = pb.SketchRequest(tenant=sketch.tenant, name=sketch.name)
        for metadata in (), tuple(self._http.authorization.items()):
            try:
                reply = self._get_info(request, timeout=self._timeout, metadata=metadata)
                return json.loads(reply.info_json)["created"] == created
            except grpc.RpcError as error:
                if error.code() not in _STRANGERS:
                    raise
                if error.code() != grpc.StatusCode.UNAUTHENTICATED:
                    break
        return False
