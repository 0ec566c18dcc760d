"""A write's body to a batch: a file by the readers, and anything else by the codecs."""

import re
from typing import Any

from sketch_core import Sketch
from sketchd.codecs import bodies
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import JSON
from sketchd.errors import InvalidInput
from sketchd.formats import uploads
from sketchd.formats.registry import FILE_MEDIA_TYPES
from sketchd.formats.sources import Target
from sketchd.formats.unpacking.content import is_packed
from sketchd.model import batches
from sketchd.model.batches import Batch
from sketchd.model.limits import Limits

# So much of a table that must be read cell by cell takes a few milliseconds.
_QUICK_FILE_BYTES = 2**15
_HEAD_BYTES = 512
_RECORDS = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*"(rows|updates)"\s*:\s*)?\[\s*\{\s*"(?!(indices|values)"\s*:\s*\[)')


def is_slow(body: Body) -> bool:
    """Whether decoding a body that has no content encoding could hold Python's lock for long."""
    if _is_file(body):
        # What is packed may unpack to any size.
        return len(body.data) > _QUICK_FILE_BYTES or is_packed(bytes(body.data[:16]))
    return bodies.is_slow(body)


def target_of(sketch: Sketch, what: Any, body: Body, limits: Limits) -> Target:
    """`what` is "rows" or "updates". The names are left out where they are not needed, since a decoder gets a copy."""
    if sketch.spec.is_open:
        return Target(what, max_bytes=limits.body_bytes, is_open=True, roles=sketch.roles)
    if not (_is_file(body) or body.content_encoding):
        return Target(what, sketch.shape)
    has_data = bool(sketch.summary()[sketch.takes[0]])
    is_sharded = (sketch.spec.shards or 1) > 1
    return Target(
        what, sketch.shape, sketch.axis_names, has_data, limits.body_bytes, roles=sketch.roles, is_sharded=is_sharded
    )


def decode_batch(body: Body, target: Target, limits: Limits) -> Batch:
    """The values themselves are left for the sketch to check."""
    if _is_file(body):
        return uploads.read_batch(body.plain(limits), _format_of(body), body.options, target, limits)
    if stray := body.options.keys() - ({"encoding", "missing"} if target.wants == "rows" else {"encoding"}):
        raise InvalidInput(f"is not a parameter for a body of the type {body.media_type[:60]}", min(stray)[:60])
    batch: Batch
    if target.wants == "rows":
        batch = bodies.decode_rows(body, target.width, limits)
    else:
        batch = bodies.decode_updates(body, target.is_open, limits)
    limits.require("batch_bytes", batches.decoded_bytes(batch), str(target.wants))
    return batch


def inspect_body(body: Body, limits: Limits) -> dict[str, Any]:
    return uploads.inspect(body.plain(limits), _format_of(body), body.options, limits)


def _is_file(body: Body) -> bool:
    """A JSON list of records is a table like any other."""
    if body.media_type == JSON:
        return bool(_RECORDS.match(bytes(body.data[:_HEAD_BYTES])))
    return body.media_type in FILE_MEDIA_TYPES


def _format_of(body: Body) -> str | None:
    return "json" if body.media_type == JSON and _is_file(body) else FILE_MEDIA_TYPES.get(body.media_type)
