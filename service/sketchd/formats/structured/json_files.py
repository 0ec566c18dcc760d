"""NDJSON, and JSON files: rows as lists of numbers, as objects, or in any of pandas' layouts."""

import contextlib
import dataclasses
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import orjson
import pyarrow as pa

from sketch_core.errors import quoted
from sketchd.codecs.values import with_exact_integers
from sketchd.errors import InvalidInput, Malformed
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.structured.json_layouts import records_of
from sketchd.formats.tables.cells import Notation
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import Text

Records = Callable[[bool], Iterator[Iterator[tuple[int, Any]]]]
"""Runs of numbered records, each there without a wait. It takes whether long integers must be exact."""

# The first records tell the keys, and the lengths of lists, which may be null at first.
_SURVEYED_RECORDS = 1000
_SURVEYED_VALUES = 2**18
_PYTHON_ONLY = re.compile(r"NaN|Infinity")


def open_ndjson(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)

    def parsed(lines: Iterable[tuple[int, str]], exact: bool) -> Iterator[tuple[int, Any]]:
        for number, line in lines:
            if number > options.skip_lines and line.strip("\x1a \t\n"):
                yield number, _parsed(line, exact, text.name, number)

    def runs(exact: bool) -> Iterator[Iterator[tuple[int, Any]]]:
        numbers = itertools.count(1)
        for lines in itertools.chain([text.lines()], map(io.StringIO, text.later())):
            yield parsed(((next(numbers), line) for line in lines), exact)

    table = _open(content, runs, "line", options, target)
    return dataclasses.replace(table, can_follow=True, header_lines=options.skip_lines)


def open_json(content: Content, options: ReadOptions, target: Target) -> Table:
    with Text(content, options.encoding).open() as stream:
        value = _parsed(stream.read(), True, content.name, 1)
    records, label_keys = records_of(value, content, options, target)
    table = _open(content, lambda _: iter([enumerate(records, 1)]), "row", options, target)
    labels = tuple(at for at, name in enumerate(table.names) if name in label_keys)
    data_names = [name for name in table.names if name not in label_keys]
    is_numbered = data_names == list(map(str, range(len(data_names))))
    return dataclasses.replace(table, names=() if is_numbered else table.names, labels=labels)


def _parsed(text: str, exact: bool, name: str, first_line: int) -> Any:
    """Python writes NaN, which is no JSON, for a missing number."""
    try:
        value = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            if _PYTHON_ONLY.search(text):
                value = json.loads(text, parse_constant=lambda word: None if word == "NaN" else float(word))
                orjson.dumps(list(value) if isinstance(value, dict) else None)  # refuses a lone surrogate in a name
                return value
        except (ValueError, RecursionError, TypeError):
            pass
        line = first_line + min(error.lineno - 1, text.rstrip().count("\n"))
        raise Malformed(f"is not valid JSON: {error.msg}", f"{name}, line {line}, column {error.colno}") from None
    return with_exact_integers(value, text) if exact else value


def _open(content: Content, records: Records, unit: str, options: ReadOptions, target: Target) -> Table:
    place = f"{content.name}, {unit}"
    surveyed = next(records(False))
    number, first = next(surveyed, (1, None))
    if not isinstance(first, list | dict) or not first:
        raise InvalidInput("must be a list of numbers or an object", f"{place} {number}")
    lengths = _lengths_of_lists(first, (record for _, record in surveyed))
    cells = [(key, at) for key, length in lengths.items() for at in (range(length) if length else [None])]

    def checked(number: int, record: Any, lists: Iterable[Any]) -> Any:
        if type(record) is not type(first) or (isinstance(record, list) and len(record) != len(first)):
            raise InvalidInput(f"must be like the first, a {type(first).__name__} of {len(first)}", f"{place} {number}")
        if isinstance(record, list):
            return dict(enumerate(record))
        if not (options.columns or options.triples) and not record.keys() <= lengths.keys():
            cause = f"has the key {quoted(min(record.keys() - lengths.keys()))}, which the first records lack"
            raise InvalidInput(f"{cause}; choose with --columns", f"{place} {number}")
        for key in lists:
            if record.get(key) not in (None, []) and not (
                isinstance(record[key], list) and len(record[key]) == lengths[key]
            ):
                cause = f"its {quoted(key)} is not a list of {lengths[key]}, as the first is"
                raise InvalidInput(cause, f"{place} {number}")
        return record

    def blocks(wanted: Sequence[int], as_text: Sequence[int], kept: Sequence[int] = ()) -> Iterator[TableRows]:
        step = max(1, target.batch_bytes // (64 * len(cells)))
        lists = {cells[at][0] for at in wanted if cells[at][1] is not None}
        for run in (run for rest in records(bool(as_text or kept)) for run in _in_steps(rest, step)):
            rows = [checked(number, record, lists) for number, record in run]
            columns = [_column(_values(rows, *cells[at]), at in as_text) for at in wanted]
            originals = [_original(_values(rows, cells[at][0], None)) for at in kept]
            yield TableRows(columns, place, [number for number, _ in run].copy, originals)

    names = tuple(key if at is None else f"{key}[{at}]" for key, at in cells) if isinstance(first, dict) else ()
    notation = Notation(options.decimal or ".", not options.decimal)
    return Table(content, names, len(cells), blocks, notation, own_names=tuple(key for key, _ in cells if names))


def _lengths_of_lists(first: Any, later: Iterator[Any]) -> dict[Any, int]:
    """For each key, the length of its list, such as an embedding, which counts as that many columns; or 0."""
    if isinstance(first, list):
        return dict.fromkeys(range(len(first)), 0)
    lengths: dict[Any, int] = {}
    values = 0
    for record in itertools.chain([first], itertools.islice(later, _SURVEYED_RECORDS)):
        if not isinstance(record, dict) or values > _SURVEYED_VALUES:
            break
        for key, value in record.items():
            lengths[key] = lengths.get(key) or (len(value) if isinstance(value, list) else 0)
            values += 1 + lengths[key]
    return lengths


def _in_steps(records: Iterator[Any], step: int) -> Iterator[list[Any]]:
    while run := list(itertools.islice(records, step)):
        yield run


def _values(rows: list[dict[Any, Any]], key: Any, at: int | None) -> list[Any]:
    values = [row.get(key) for row in rows]
    return values if at is None else [value[at] if value else None for value in values]


def _column(values: list[Any], as_text: bool) -> pa.Array:
    kinds = set(map(type, values))
    # Beside a float, a long integer would lose digits.
    if not kinds & {list, dict} and not (as_text and kinds >= {int, float}):
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array([None if value is None else _text(value) for value in values], pa.string())


def _original(values: list[Any]) -> pa.Array:
    """Values that have no one type become text."""
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    texts = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    return pa.array([text and _text(text) for text in texts], pa.string())


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return "[nested]"
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return str(int(value) if is_whole else value).encode(errors="replace").decode()
