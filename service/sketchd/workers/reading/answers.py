"""A question to a sketch, and the bytes of its answer."""

import inspect
import math
from typing import Any

import numpy as np

from sketch_core import Sketch
from sketch_core.naming.texts import Texts
from sketch_core.validation import as_floats, as_weight
from sketchd.codecs import messages, values
from sketchd.codecs.bodies import decode_parameters
from sketchd.errors import InvalidInput, TooLarge
from sketchd.model.limits import Limits
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.workers.calls import LIVE_QUERIES, Question
from sketchd.workers.decoding.intake import Intake

_BULKY = np.ndarray, list, tuple
# A score, and a name of one character.
_LEAST_ENTRY_BYTES = 9


def parameters_of(sketch: Sketch, question: Question, intake: Intake) -> dict[str, Any]:
    given = {}
    if question.body:
        given = intake.decode(decode_parameters, question.body, sketch.shape[1], sketch.spec.is_open)
    if (max_age := given.pop("max_age", None)) is not None:  # the front end has acted on it, if it could read it
        as_weight(max_age, "max_age")
    if twice := sorted(given.keys() & question.parameters.keys()):
        raise InvalidInput("is given both in the URL and in the body", twice[0])
    return {name: value for name, value in (given | dict(question.parameters)).items() if value is not None}


def answer(sketch: Sketch, version: int, question: Question, intake: Intake) -> bytes:
    limits = intake.limits
    parameters = parameters_of(sketch, question, intake)
    if question.name == "recommend" and "amounts" in parameters:
        parameters["history"] = _with_amounts(parameters.get("history"), parameters.pop("amounts"))
    if question.name == "factors":
        parameters.setdefault("k", sketch.spec.default_rank())
    if question.name == "covariance" and "columns" not in parameters and "covariance" in sketch.queries:
        limits.require("answer_bytes", 8 * sketch.spec.matrix_shape()[1] ** 2, "columns")
    _require_affordable(sketch, question.name, parameters, limits)
    result = sketch.answer(question.name, parameters)
    limits.require("answer_bytes", sum(_size_of(v) for v in result.values() if isinstance(v, _BULKY)), "answer")
    return encode(result, version, question.media_type)


def encode(result: dict[str, Any], version: int, media_type: str) -> bytes:
    if media_type in (values.PROTOBUF, values.PLAIN_PROTOBUF):
        message = pb.Answer(version=version)
        messages.write_values(message.values, result, plain=media_type == values.PLAIN_PROTOBUF)
        return message.SerializeToString()
    write = values.write_npz_values if media_type == values.NPZ else values.write_long_json
    return write(result | {"version": version})


def _with_amounts(history: Any, amounts: Any) -> dict[Any, float]:
    """The library's mapping, whose keys may be indices, which those of a JSON object cannot."""
    ids = history.tolist() if isinstance(history, np.ndarray | Texts) else history
    amounts = as_floats(amounts, "amounts")
    if not isinstance(ids, list) or amounts.shape != (len(ids),) or not all(isinstance(id, str | int) for id in ids):
        raise InvalidInput("must have one number for each id in the list history", "amounts")
    summed: dict[Any, float] = {}
    for id, amount in zip(ids, amounts.tolist(), strict=True):
        summed[id] = summed.get(id, 0) + amount
    return summed


def _require_affordable(sketch: Sketch, query: str, parameters: dict[str, Any], limits: Limits) -> None:
    """Refuse a query whose answer is plainly too large, before any work is done on it."""
    if query not in sketch.queries:
        return
    height, width = sketch.shape
    shapes = {name: _shape(value) for name, value in parameters.items()}
    accepted = inspect.signature(getattr(sketch, sketch.queries[query])).parameters
    k = parameters.get("k", getattr(accepted.get("k"), "default", 0))
    rank = min(k, width, height or width) if isinstance(k, int) else 0
    vectors = max(rank, math.prod(shapes.get("b", ())[1:]), math.prod(shapes.get("c", ())[:-1]))
    count = max(math.prod(shapes.get("rows", ())[:-1]) * rank, math.prod(shapes.get("coordinates", ())[:-1]) * width)
    is_partial = query in LIVE_QUERIES or (height is not None and parameters.keys() & {"id", "rows", "columns", "top"})
    limits.require("factor_bytes" if is_partial else "answer_bytes", 8 * vectors * ((height or 0) + width), "query")
    limits.require("answer_bytes", 8 * count, "query")
    _require_work(vectors, sketch, limits, "query")
    if query == "recommend_many":
        _require_affordable_lists(sketch, {"n": accepted["n"].default} | parameters, limits)


def _require_affordable_lists(sketch: Sketch, parameters: dict[str, Any], limits: Limits) -> None:
    """Each list may take a pass over the cells, as a vector does. The sketch names what is wrong with a parameter."""
    ids, limit, n, among = map(parameters.get, ("ids", "limit", "n", "among"))
    height, width = sketch.shape
    lists = _length(ids, min(limit, height or 0) if isinstance(limit, int) else height or 0)
    length = min(n, width, _length(among, width)) if isinstance(n, int) else 0
    place = "limit" if ids is None else "ids"
    limits.require("answer_bytes", _LEAST_ENTRY_BYTES * lists * length, place)
    _require_work(lists, sketch, limits, place)


def _length(ids: Any, otherwise: int) -> int:
    return len(ids) if isinstance(ids, list | Texts) or _shape(ids) else otherwise


def _require_work(vectors: int, sketch: Sketch, limits: Limits, place: str) -> None:
    if (work := vectors * sketch.nbytes / 8) > limits.query_work:
        raise TooLarge(f"its work of {work:.1e} is past the limit of {limits.query_work:.1e} (query_work)", place)


def _size_of(value: Any) -> int:
    """Eight bytes for a number, and one for each character of a name."""
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], float):
            return 8 * len(value)
        return sum(map(len if value and isinstance(value[0], str) else _size_of, value))
    return 8 * getattr(value, "size", 1)


def _shape(value: Any) -> tuple[int, ...]:
    """Of an array, or of nested lists if they are not ragged."""
    return (len(value), *_shape(value[0])) if isinstance(value, list) and value else getattr(value, "shape", ())
