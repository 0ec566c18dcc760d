"""The one way to read a user's file, for the CLI and for REST. A format joins by adding its reader to `READERS`."""

import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from sketch_core import Labels
from sketch_core.naming.texts import Texts
from sketchd.batches import Batch, RowBatch, UpdateBatch
from sketchd.errors import InvalidInput, UnsupportedMedia
from sketchd.formats.content import PACKED_SUFFIXES, Content
from sketchd.formats.sources import UPDATE_FIELDS, ReadOptions, Source, Target
from sketchd.formats.text import Text

if TYPE_CHECKING:
    from sketchd.formats.tables import Table

# Imported on first use: several load a large library.
READERS = {
    "csv": "delimited:open_delimited",
    "ndjson": "json_files:open_ndjson",
    "json": "json_files:open_json",
    "npy": "array_files:open_npy",
    "npz": "array_files:open_npz",
    "parquet": "columnar:open_parquet",
    "arrow": "columnar:open_arrow",
    "xlsx": "sheets:open_xlsx",
    "mtx": "matrix_market:open_matrix_market",
    "svmlight": "svmlight:open_svmlight",
}
_MAGIC = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow"}
_SUFFIXES = {name: name for name in READERS if name != "json"} | {"tsv": "csv", "jsonl": "ndjson", "feather": "arrow"}
_SUFFIXES |= dict.fromkeys(("svm", "libsvm"), "svmlight")
_UNNAMED = ("npy", "npz", "mtx", "svmlight")
_SVMLIGHT_LINE = re.compile(r"(\S+\s+)?(qid:\d+\s+)?\d+:[-+\d.eE]+(\s+\d+:\S*)*\s*(#.*)?")


def open_content(content: Content, options: ReadOptions | None = None, target: Target | None = None) -> Source:
    options, target = options or ReadOptions(), target or Target()
    if not content.head:
        raise InvalidInput("is empty", content.name)
    name = options.format or detect(content, options)
    if name in _UNNAMED and (options.columns or options.triples or options.weights or options.missing != "refuse"):
        raise InvalidInput(
            f"--columns, --triples, --weights and --missing are for tables, and this is {name}", content.name
        )
    opened = _reader(name)(content, options, target)
    source = opened if isinstance(opened, Source) else opened.source(options, target)
    if options.weights and "updates" in (source.holds, target.wants):
        raise InvalidInput("--weights is for the rows of a covariance sketch, not for updates", content.name)
    if source.holds == "rows" and target.wants == "updates" and source.shape:
        shape = source.shape[0] or max(sum(map(len, source.batches())), 1), source.shape[1]
        return Source("updates", lambda: _cells_of(source), shape, notes=source.notes)
    return source


def open_table(content: Content, options: ReadOptions) -> "Table":
    """For a caller that wants the cells themselves."""
    name = options.format or detect(content, options)
    if name in _UNNAMED:
        raise InvalidInput(f"must be a table, and this is {name}", content.name)
    return _reader(name)(content, options, Target())


def load_readers() -> None:
    for name in READERS:
        _reader(name)


def _reader(name: str) -> Any:
    module, function = READERS[name].split(":")
    return getattr(import_module(f"sketchd.formats.{module}"), function)


def detect(content: Content, options: ReadOptions) -> str:
    """By content where that is certain, since names are often wrong."""
    head, path = content.head, PurePath(content.name.lower())
    if found := next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None):
        return found
    if head.startswith(b"PK\3\4"):
        first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
        if first_member.endswith(b".npy") or b".xml" in head or b".rels" in head:
            return "npz" if first_member.endswith(b".npy") else "xlsx"
        raise UnsupportedMedia("is a zip archive; unpack it first", content.name)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise UnsupportedMedia("is an old Excel file; save it as xlsx or CSV", content.name)
    suffix = _SUFFIXES.get((path.with_suffix("") if path.suffix in PACKED_SUFFIXES else path).suffix[1:])
    if suffix not in (None, "csv"):
        return suffix
    start = head[:4096].decode(Text(content, options.encoding).encoding, errors="ignore")
    lines = [line.strip() for line in start.splitlines() if line.strip() and not line.startswith("#")] or [""]
    if lines[0].lower().startswith("%%matrixmarket"):
        return "mtx"
    if suffix is None and lines[0].startswith(("{", "[")):
        is_one_a_line = len(lines) > 1 and lines[0][-1] in "]}" and lines[1][0] == lines[0][0]
        return (
            "json"
            if not is_one_a_line and (path.suffix == ".json" or re.match(r'\[\s*[\[{]|\{\s*"rows"', start))
            else "ndjson"
        )
    return (
        "svmlight"
        if suffix is None and any(map(_SVMLIGHT_LINE.fullmatch, lines[:3])) and "," not in lines[0][9:]
        else "csv"
    )


def _cells_of(source: Source) -> Iterator[UpdateBatch]:
    """A matrix as the updates that build it."""
    start = 0
    for batch in source.batches():
        assert isinstance(batch, RowBatch)
        cells = sp.coo_array(batch.rows.astype(np.float64))
        yield UpdateBatch(cells.row.astype(np.int64) + start, cells.col.astype(np.int64), cells.data)
        start += len(batch)


def survey(batches: Iterator[Batch]) -> tuple[int, tuple[int, int]]:
    """The count of rows or updates, and the least matrix that holds them."""
    count, height, width = 0, 1, 1
    for batch in batches:
        count += len(batch)
        if isinstance(batch, RowBatch):
            height, width = count, batch.rows.shape[1]
        elif len(batch):
            height, width = max(height, int(np.max(batch.i)) + 1), max(width, int(np.max(batch.j)) + 1)
    return count, (height, width)


def joined(parts: list[Any], width: int) -> Batch:
    """All of a file's batches as one."""
    labels = Labels(
        *(tuple(name for part in parts for name in getattr(part.new_labels, axis)) for axis in ("rows", "columns"))
    )
    if parts and isinstance(parts[0], UpdateBatch):
        i, j, delta = (_concatenated([getattr(part, name) for part in parts]) for name in UPDATE_FIELDS)
        return UpdateBatch(i, j, delta, labels, parts[0].is_located)
    rows = [part.rows for part in parts] or [np.empty((0, width))]
    weights = np.concatenate([part.weights for part in parts]) if parts and parts[0].weights is not None else None
    return RowBatch(sp.vstack(rows, "csr") if sp.issparse(rows[0]) else np.concatenate(rows), None, labels, weights)


def _concatenated(parts: list[Any]) -> Any:
    return Texts.joined(parts) if isinstance(parts[0], Texts) else np.concatenate(parts)
