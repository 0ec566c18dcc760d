"""Which format a file has: by its content where that is certain, since names are often wrong."""

import re
from pathlib import PurePath

from sketchd.errors import UnsupportedMedia
from sketchd.formats.registry import FORMATS, SUFFIXES
from sketchd.formats.sources import ReadOptions
from sketchd.formats.unpacking.content import HEAD_BYTES, PACKED_SUFFIXES, Content
from sketchd.formats.unpacking.folders import member_names
from sketchd.formats.unpacking.text import Text

# More than any format's test looks at.
_LINES = 50
_TAR_MARK_AT = 257


def detect(content: Content, options: ReadOptions) -> str:
    if options.format:
        return options.format
    head = content.head
    if found := next((name for name, each in FORMATS.items() if head.startswith(each.magic)), None):
        return found
    if found := zip_format(content):
        return found
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise UnsupportedMedia("is an old Excel file; save it as xlsx or CSV", content.name)
    if head.startswith(b"PK\3\4") or head.startswith((b"ustar\0", b"ustar  \0"), _TAR_MARK_AT):
        raise UnsupportedMedia("is an archive that cannot be read as it is; unpack it first", content.name)
    suffix = suffix_of(content.name)
    if (named := SUFFIXES.get(suffix)) not in (None, "csv"):
        return named
    if not (lines := _first_lines(content, options)):
        return "csv"
    if found := next((name for name, each in FORMATS.items() if each.declares and each.declares(lines)), None):
        return found
    # The options of a text table are evidence that the file is one.
    if named or options.delimiter:
        return "csv"
    for name, each in FORMATS.items():
        if each.resembles and each.resembles(lines) and (each.is_table or not options.is_for_tables):
            is_document = name == "ndjson" and suffix == "json" and (len(lines) == 1 or lines[0][-1] not in "]}")
            return "json" if is_document else name
    return "csv"


def zip_format(content: Content) -> str | None:
    """Of a zip archive that is one file, and no collection of them."""
    if not content.head.startswith(b"PK\3\4"):
        return None
    members = member_names(content)
    for name, each in FORMATS.items():
        if each.zip_member and any(re.fullmatch(each.zip_member, member) for member in members):
            return name
    return None


def suffix_of(name: str) -> str:
    path = PurePath(name.lower())
    return (path.with_suffix("") if path.suffix in PACKED_SUFFIXES else path).suffix[1:]


def _first_lines(content: Content, options: ReadOptions) -> list[str]:
    start = content.head.decode(Text(content, options.encoding).encoding, errors="ignore")
    lines = re.split(r"\r\n?|\n", start)[options.skip_lines :]
    is_cut = len(content.head) == HEAD_BYTES and len(lines) > 2
    filled = [line.strip() for line in lines[: -1 if is_cut else None] if line.strip() and not line.startswith("#")]
    remarks = next((at for at, line in enumerate(filled) if line[0] != "%"), 0)
    return filled[: remarks + _LINES]
