"""NDJSON, and JSON files: rows as lists of numbers, or as objects with the same keys."""

import dataclasses
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import orjson
import pyarrow as pa

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput, Malformed
from sketchd.formats.cells import Notation
from sketchd.formats.content import Content
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables import Block, Table
from sketchd.formats.text import Text
from sketchd.formats.values import read_json, with_exact_integers

Records = Callable[[bool], Iterator[Iterator[tuple[int, Any]]]]
"""Runs of numbered records, each there without a wait. It takes whether long integers must be exact."""


def open_ndjson(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)

    def parsed(lines: Iterable[tuple[int, str]], exact: bool) -> Iterator[tuple[int, Any]]:
        for number, line in lines:
            try:
                if number > options.skip_lines and line.strip("\x1a \t\n"):
                    record = orjson.loads(line)
                    yield number, with_exact_integers(record, line) if exact else record
            except orjson.JSONDecodeError as error:
                raise Malformed(
                    f"is not valid JSON: {error.msg}", f"{text.name}, line {number}, column {error.colno}"
                ) from None

    def runs(exact: bool) -> Iterator[Iterator[tuple[int, Any]]]:
        numbers = itertools.count(1)
        for lines in itertools.chain([text.lines()], map(io.StringIO, text.later())):
            yield parsed(((next(numbers), line) for line in lines), exact)

    return dataclasses.replace(_open(text, runs, "line", options, target), can_follow=True)


def open_json(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)
    with text.open() as stream:
        whole = stream.read()
    value = with_exact_integers(read_json(whole.encode(), text.name), whole)
    if isinstance(value, dict) and value and all(isinstance(column, list) for column in value.values()):
        if len(set(map(len, value.values()))) > 1:
            raise InvalidInput("its lists must be equally long", text.name)
        value = (
            value["rows"]
            if value.keys() == {"rows"}
            else [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]
        )
    if not isinstance(value, list):
        raise InvalidInput("must be a list of rows, or an object of equally long lists", text.name)
    return _open(text, lambda _: iter([enumerate(value, 1)]), "row", options, target)


def _open(text: Text, records: Records, unit: str, options: ReadOptions, target: Target) -> Table:
    place = f"{text.name}, {unit}"
    number, first = next(next(records(False)), (1, None))
    if not isinstance(first, list | dict) or not first:
        raise InvalidInput("must be a list of numbers or an object", f"{place} {number}")
    keys: list[Any] = list(_flat(first) if isinstance(first, dict) else range(len(first)))
    known = set(keys)

    def checked(number: int, record: Any) -> Any:
        if type(record) is not type(first) or (isinstance(record, list) and len(record) != len(keys)):
            raise InvalidInput(f"must be like the first, a {type(first).__name__} of {len(keys)}", f"{place} {number}")
        if isinstance(record, list):
            return dict(enumerate(record))
        record = _flat(record)
        if not (options.columns or options.triples) and not record.keys() <= known:
            cause = f"has the key {quoted(min(record.keys() - known))}, which the first lacks; choose with --columns"
            raise InvalidInput(cause, f"{place} {number}")
        return record

    def blocks(wanted: Sequence[int], as_text: Sequence[int]) -> Iterator[Block]:
        step = max(1, target.batch_bytes // (64 * len(keys)))
        for run in (run for rest in records(bool(as_text)) for run in _in_steps(rest, step)):
            rows = list(itertools.starmap(checked, run))
            columns = [_column([row.get(keys[at]) for row in rows]) for at in wanted]
            yield Block(columns, lambda row, run=run: f"{place} {run[row][0]}")  # type: ignore[misc]

    names, notation = (
        tuple(keys) if isinstance(first, dict) else (),
        Notation(options.decimal or ".", not options.decimal),
    )
    return Table(text.name, names, len(keys), blocks, (), notation, None, text.notes)


def _in_steps(records: Iterator[Any], step: int) -> Iterator[list[Any]]:
    while run := list(itertools.islice(records, step)):
        yield run


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """A list, such as an embedding, counts as that many columns."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= {f"{key}[{at}]": item for at, item in enumerate(value)} if isinstance(value, list) else {key: value}
    return flat


def _column(values: list[Any]) -> pa.Array:
    if not any(isinstance(value, list | dict) for value in values):
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array(
        [None if v is None else "[nested]" if isinstance(v, list | dict) else str(v) for v in values], pa.string()
    )
