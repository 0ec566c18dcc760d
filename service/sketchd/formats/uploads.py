"""A file as the body of a request: the CLI's readers, within the server's limits."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from sketch_core.snapshot import Buffer
from sketch_core.spec import first_fault
from sketchd.batches import Batch, UpdateBatch, decoded_bytes
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.content import Content
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.limits import Limits

FILE_MEDIA_TYPES = {
    "text/csv": "csv",
    "text/tab-separated-values": "csv",
    "application/x-ndjson": "ndjson",
    "application/jsonl": "ndjson",
    "application/vnd.apache.arrow.stream": "arrow",
    "application/vnd.apache.arrow.file": "arrow",
    "application/vnd.apache.parquet": "parquet",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": "xlsx",
    "text/x-matrix-market": "mtx",
    "text/x-svmlight": "svmlight",
    "text/plain": None,
    "application/octet-stream": None,
}
"""With no format, it is detected as for a file."""


def read_batch(data: Buffer, media_type: str, query: Mapping[str, str], target: Target, limits: Limits) -> Batch:
    what, shape = target.wants, target.shape or (None, 0)
    source = _open(data, media_type, query, target)
    if source.holds != what:
        raise InvalidInput(f"holds {source.holds}, not {what}", "body")
    if source.shape and not target.is_open and source.shape[1] != shape[1]:
        raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {shape[1]}", "body")
    parts = list(_within(source, limits))
    if not parts and what == "updates":
        return UpdateBatch(np.empty(0, int), np.empty(0, int), np.empty(0))
    batch = files.joined(parts, shape[1])
    if not isinstance(batch, UpdateBatch) and shape[0]:
        batch.index = np.arange(len(batch))  # a whole matrix, from its first row
    return batch


def inspect(data: Buffer, media_type: str, query: Mapping[str, str], limits: Limits) -> dict[str, Any]:
    source = _open(data, media_type, query, Target(max_bytes=limits.body_bytes))
    count, shape = files.survey(_within(source, limits))
    if source.holds == "updates":
        return {"updates": count, "shape": source.shape or shape}
    assert source.shape is not None
    return {"rows": count, "dim": source.shape[1], "column_names": source.column_names or None}


def _open(data: Buffer, media_type: str, query: Mapping[str, str], target: Target) -> Source:
    try:
        options = ReadOptions.model_validate({"format": FILE_MEDIA_TYPES.get(media_type), **query})
    except ValidationError as error:
        raise first_fault(error, "query") from None
    return files.open_content(
        Content.of_bytes((options.filename or "body")[-200:], data, target.max_bytes), options, target
    )


def _within(source: Source, limits: Limits) -> Iterator[Batch]:
    size = 0
    for batch in source.batches():
        size += decoded_bytes(batch)
        limits.require("batch_bytes", size, source.holds)
        yield batch
