"""A worker's part in learned operators: checking an upload, and using a trained one."""

import inspect
from typing import Any

import numpy as np
import xxhash

import sketch_core as sc
from sketch_core.snapshot import State, pack
from sketchd.codecs import values
from sketchd.codecs.arrays import read_npy, require_keys
from sketchd.codecs.bodies import Body, json_object
from sketchd.errors import InvalidInput, UnsupportedMedia
from sketchd.model.addresses import Address
from sketchd.model.batches import downcast
from sketchd.model.limits import Limits
from sketchd.store.operators import OperatorStore
from sketchd.workers.calls import Question
from sketchd.workers.decoding.intake import Intake
from sketchd.workers.reading.answers import encode

_TRAINING_OPTIONS = ("size", "k", "method", "seed")


def ready_fields(operator: Any) -> dict[str, Any]:
    return {
        "status": "ready",
        "progress": 1,
        "trained": operator.to_bytes(),
        "report": values.write_json(operator.report),
    }


def create(store: OperatorStore, address: Address, body: Body, intake: Intake) -> bool:
    from sketch_core.learned import check_training

    limits = intake.limits
    if body.media_type == values.SNAPSHOT:
        fields = ready_fields(sc.LearnedSketch.from_bytes(body.plain(limits)))
        return store.create(address, xxhash.xxh3_128_hexdigest(fields["trained"]), limits, **fields)
    given: dict[str, Any] = {
        name: int(text) if text.isdecimal() and len(text) < 20 else text for name, text in body.options.items()
    }
    given = {"method": "auto", "seed": 0} | given | intake.decode(_parameters, body, "train")
    given.pop("encoding", None)
    require_keys(given, ("train", "size", "k"), "body")
    _require_known(given, ("train", *_TRAINING_OPTIONS))
    options = {name: given[name] for name in _TRAINING_OPTIONS}
    matrices = check_training(given["train"], **options)  # type: ignore[arg-type]
    training = pack(State(options, {"train": downcast(np.stack(matrices))}))
    limits.require("body_bytes", len(training), "train")
    digest = xxhash.xxh3_128_hexdigest(training)
    return store.create(address, digest, limits, status="queued", training=training)


def use(store: OperatorStore, address: Address, question: Question, intake: Intake) -> bytes:
    assert question.body is not None
    method = getattr(sc.LearnedSketch.from_bytes(store.trained(address)), question.name)
    given = intake.decode(_parameters, question.body, "a")
    accepted = inspect.signature(method).parameters
    require_keys(given, tuple(name for name, p in accepted.items() if p.default is p.empty), "body")
    _require_known(given, tuple(accepted))
    return encode(dict(vars(method(**given))), 0, question.media_type)


def _parameters(body: Body, bare_name: str, limits: Limits) -> dict[str, Any]:
    data = body.plain(limits)
    if body.media_type == values.NPY:
        given: dict[str, Any] = {bare_name: read_npy(data)}
    elif body.media_type == values.NPZ:
        given = values.read_npz_values(data, limits.body_bytes)
    elif body.media_type == values.JSON:
        given = json_object(data)
    else:
        raise UnsupportedMedia(f"must be {values.JSON}, {values.NPZ} or {values.NPY}", "Content-Type")
    for name, value in given.items():
        limits.require("batch_bytes", 8 * int(np.prod(getattr(value, "shape", 0), dtype=float)), name[:60])
    return given


def _require_known(given: dict[str, Any], known: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise InvalidInput(f"is not a known field; there are {', '.join(known)}", unknown[0][:60])
