"""A file as the body of a request: the CLI's readers, within the server's limits, and with REST's names for options."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from sketch_core.snapshot import Buffer
from sketch_core.spec import first_fault
from sketchd.errors import InvalidInput
from sketchd.formats import files
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.unpacking.content import Content
from sketchd.model.batches import Batch, RowBatch, UpdateBatch, decoded_bytes
from sketchd.model.limits import Limits

_FLAGS = "|".join(name.replace("_", "-") for name in ReadOptions.model_fields if name != "header")
# In the readers' messages, the word after a flag is its value unless it is one of these. Quoted text is the user's own.
_NO_VALUE = "or|and|may|gives|has|is|are"
_FLAG = re.compile(
    rf"(?<!\w)'(?:[^'\\]|\\.)*'|--(?P<no>no-)?(?P<header>header)\b"
    rf"|--(?P<name>{_FLAGS})\b(?: (?!(?:{_NO_VALUE}) )(?P<value>'[^']*'|\S+))?"
)
# What the dashboard's preview has room for.
_PREVIEWED_ROWS = 3
_PREVIEWED_COLUMNS = 200
_PREVIEWED_CHARACTERS = 40


def read_batch(data: Buffer, format: str | None, query: Mapping[str, str], target: Target, limits: Limits) -> Batch:
    what = target.wants
    shape = target.shape or (None, 0)
    with _opened(data, format, query, target) as (content, options):
        source = files.open_content(content, options, target)
        if source.holds != what:
            raise InvalidInput(f"holds {source.holds}, not {what}", "body")
        if source.shape and not target.is_open and source.shape[1] != shape[1]:
            raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {shape[1]}", "body")
        parts = list(_within(source, limits))
    if not parts and what == "updates":
        batch: Batch = UpdateBatch(np.empty(0, int), np.empty(0, int), np.empty(0))
    else:
        batch = files.joined(parts, shape[1])
    if isinstance(batch, RowBatch) and shape[0] and batch.index is None:
        batch.index = np.arange(len(batch))
    batch.warning = _said(content)
    return batch


def inspect(data: Buffer, format: str | None, query: Mapping[str, str], limits: Limits) -> dict[str, Any]:
    """With the parameter `preview`, it only describes a table's columns, whatever they hold."""
    target = Target(max_bytes=limits.body_bytes)
    rest = {name: query[name] for name in query.keys() - {"preview"}}
    answer: dict[str, Any]
    with _opened(data, format, rest, target) as (content, options):
        if "preview" in query:
            answer = {"columns": _preview(content, options, target)}
        else:
            source = files.open_content(content, options, target)
            count, shape = files.survey(_within(source, limits))
            answer = {"updates": count, "shape": source.shape or shape}
            if source.holds == "rows" and source.shape:
                answer = {"rows": count, "dim": source.shape[1], "column_names": source.column_names or None}
    return answer | ({"warning": said} if (said := _said(content)) else {})


def _preview(content: Content, options: ReadOptions, target: Target) -> list[dict[str, Any]]:
    """A list, such as an embedding, is one entry. So are all columns past the first `_PREVIEWED_COLUMNS`."""
    from sketchd.formats.tables.number_columns import holds, python_values

    if (table := files.open_table(content, options, target)) is None:
        return []
    lists = {members[0]: (name, members[-1]) for name, members in table.lists.items()}
    inside = {at for members in table.lists.values() for at in members[1:]}
    firsts = [at for at in range(table.width) if at not in inside and at not in table.empty][:_PREVIEWED_COLUMNS]
    block = next(table.blocks(firsts, firsts), None) if firsts else None
    entries: list[dict[str, Any]] = []
    for at, cells in zip(firsts, block.columns if block else (), strict=False):
        name, last = lists.get(at, (table.names[at] if table.names else "", at))
        last = table.width - 1 if len(entries) == _PREVIEWED_COLUMNS - 1 else last
        sample = ["" if cell is None else str(cell) for cell in python_values(cells[:_PREVIEWED_ROWS])]
        kind = "labels" if at in table.labels else holds(cells)
        shown = [cell[:_PREVIEWED_CHARACTERS] for cell in sample]
        entries.append({"name": name, "first": at + 1, "last": last + 1, "holds": kind, "sample": shown})
    return entries


@contextlib.contextmanager
def _opened(
    data: Buffer, format: str | None, query: Mapping[str, str], target: Target
) -> Iterator[tuple[Content, ReadOptions]]:
    try:
        options = ReadOptions.model_validate({"format": format, **query})
    except ValidationError as error:
        raise first_fault(error, "query") from None
    try:
        yield Content.of_bytes((options.filename or "body")[-200:], data, target.max_bytes), options
    except InvalidInput as error:
        raise type(error)(as_parameters(error.cause), error.place and as_parameters(error.place)) from None


def as_parameters(message: str) -> str:
    """With `--missing skip` spelled as `?missing=skip`."""

    def respelled(flag: re.Match[str]) -> str:
        if flag["header"]:
            return f"?header={'false' if flag['no'] else 'true'}"
        return f"?{flag['name'].replace('-', '_')}={(flag['value'] or '').strip(chr(39))}" if flag["name"] else flag[0]

    return _FLAG.sub(respelled, message)


def _said(content: Content) -> str | None:
    return ". ".join(map(as_parameters, content.notes)) or None


def _within(source: Source, limits: Limits) -> Iterator[Batch]:
    size = 0
    for batch in source.batches():
        size += decoded_bytes(batch)
        limits.require("batch_bytes", size, source.holds)
        yield batch
