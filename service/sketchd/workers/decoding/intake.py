"""From a request's body to what it holds: on the spot where that is quick, and else in a decoder."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from sketchd.codecs.bodies import Body
from sketchd.model.limits import Limits
from sketchd.store.staging import Staged, Staging
from sketchd.workers.decoding import payloads
from sketchd.workers.decoding.decoders import Decoders

Result = TypeVar("Result")


class Intake:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.decoders = Decoders()

    def decode(
        self, function: Callable[..., Result], body: Body, *arguments: Any, before_slow: Callable[[], Any] = int
    ) -> Result:
        """``function(body, *arguments, limits)``, which must depend on nothing else."""
        if body.content_encoding:
            body = dataclasses.replace(body, data=body.plain(self.limits), content_encoding=None)
        if not payloads.is_slow(body):
            return function(body, *arguments, self.limits)
        before_slow()
        data: Any = pickle.PickleBuffer(body.data)
        return self.decoders.run(function, dataclasses.replace(body, data=data), *arguments, self.limits)

    def snapshot(self, body: Body, staged: Staged | None, staging: Staging) -> Any:
        """The bytes of a snapshot that came in the body, or that the front end has staged."""
        if staged:
            body = dataclasses.replace(body, data=staging.read(staged))
        return body.plain(self.limits, "snapshot_bytes")
