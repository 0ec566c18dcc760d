"""`sketchd push`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli import options, output
from sketchd.cli.groups import Reading, Remote, Shaping
from sketchd.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from sketch_core.spec import Spec
    from sketchd.cli.following import Followed
    from sketchd.client import Client, RemoteSketch
    from sketchd.formats.content import Content
    from sketchd.formats.files import Part
    from sketchd.formats.sources import Source, Target


@dataclasses.dataclass(frozen=True)
class _Job:
    client: "Client"
    name: str
    reading: Reading
    chosen: dict[str, Any]
    as_json: bool


@dataclasses.dataclass
class _Tally:
    is_new: bool
    is_part: bool = False
    """Whether the file at hand is one of several, and so may be empty."""
    added: int = 0
    skipped: int = 0


def push(
    reading: Reading,
    shaping: Shaping,
    remote: Remote,
    name: options.Name,
    paths: options.Files,
    k: Annotated[int, typer.Option("-k", min=1, help="With --epsilon: the rank that matters.")] = 10,
    again: Annotated[bool, typer.Option("--again", help="Add a file although it has been pushed before.")] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Go on adding lines as they come, until Ctrl-C.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Add files to a sketch, creating the sketch if it is missing.

    All are checked first, so a bad one changes nothing. Of a file that has grown, or after an interruption,
    only the rest is added. With no --shape, text ids and sparse numbers make an open sketch, which grows.

    \b
    sketchd push telemetry monday.csv --size 128 --center
    sketchd push ratings ratings.csv --triples user,item,rating
    sketchd push clicks clicks.csv --triples user,item --shape 100000x5000
    sketchd push telemetry live.csv --follow
    """
    from sketchd.cli import inputs

    if follow and len(paths) > 1:
        raise InvalidInput("can follow only one file", "--follow")
    with remote.connect(writing=True) as client:
        job = _Job(client, name, reading, shaping.chosen(k), as_json)
        if follow:
            _follow(job, paths[0], again)
        else:
            _push_all(job, inputs.contents_of(paths), again)


def _follow(job: _Job, file: Path, again: bool) -> None:
    from sketchd.cli.following import Followed

    while True:
        with contextlib.closing(Followed(file)) as followed:
            if content := followed.start():
                # What a pipe brings is new: it cannot be read ahead to compare it.
                _push_all(job, [content], again or not followed.is_file, followed)
            if not followed.is_file:
                return
        output.print_note(f"{file} has been replaced; following the new file")


def _push_all(job: _Job, contents: list["Content"], again: bool, followed: "Followed | None" = None) -> None:
    """Each file has its own record on the server, so a folder may gain files anywhere in its order."""
    from sketchd.cli import specs
    from sketchd.formats import files

    sketch, target = _stored(job)
    if sketch:
        specs.require_agreement(sketch.spec, job.chosen)
    reading = job.reading.checked()
    tally = _Tally(is_new=sketch is None)
    parts = files.open_parts(contents, reading, target)
    source, spec = _opened(job, parts, contents[0].name, sketch, target)
    if followed and not source.can_follow:
        raise InvalidInput("can follow only CSV, other text tables and NDJSON", "--follow")
    try:
        if len(parts) == 1 or source.is_whole_matrix:
            _push(job, contents[0], source, sketch or spec, target, tally, again, followed)
        else:
            if not files.survey(output.with_progress(source.batches(), "Checking", None))[0]:
                raise InvalidInput(f"holds no {source.holds}", contents[0].name)
            job.client.create(job.name, spec.as_json())
            tally.is_part = True
            for part in parts:
                sketch, target = _stored(job)
                content = part[0] if isinstance(part, tuple) else part.content
                _push(job, content, files.source_of([part], reading, target), sketch or spec, target, tally, again)
    except KeyboardInterrupt:
        if followed and (tally.added or not tally.is_new):
            _report(job, source.holds, tally)
        raise
    _report(job, source.holds, tally)


def _push(
    job: _Job,
    content: "Content",
    source: "Source",
    to: "RemoteSketch | Spec",
    target: "Target",
    tally: _Tally,
    again: bool,
    followed: "Followed | None" = None,
) -> None:
    """One file, to a sketch, or to a new one of a spec."""
    from sketch_core import Labels
    from sketchd.cli import ledger
    from sketchd.cli.sending import Sender
    from sketchd.client import RemoteSketch

    size, digest, last_byte = ledger.digest_of_start(content) if source.can_follow else (0, "", b"\n")
    survey = ledger.Survey(to if isinstance(to, RemoteSketch) and not again else None, content)
    for batch in output.with_progress(source.batches(), "Checking", None):
        survey.add(batch)
    if not survey.total:
        if tally.is_part:
            return
        raise InvalidInput(f"holds no {source.holds}", content.name)
    position = ledger.Position() if again else survey.position(options.given(**vars(job.reading)))
    if position.has_cut_row:
        output.print_warning(f"row {position.skipped:,} was pushed while its line was half written, and stays so")
    sketch = to if isinstance(to, RemoteSketch) else job.client.create(job.name, to.as_json())
    if source.roles:
        sketch.set_roles(source.roles)
    sender = Sender(sketch, position, Labels(tuple(target.labels.rows), tuple(target.labels.columns)))
    content.later = followed.later() if followed else None
    try:
        if followed or position.skipped < survey.total or not position.is_recorded:
            batches = output.with_progress(
                source.batches(), f"Pushing {source.holds}", None if followed else survey.total
            )
            sender.send(batches, survey.total, None if last_byte in b"\r\n" else (size, digest), beyond=bool(followed))
    except Exception as error:
        if not again:
            error.add_note("Run the same command again to add what is missing, and nothing twice.")
        raise
    finally:
        tally.added += sender.added
        tally.skipped += position.skipped


def _stored(job: _Job) -> tuple["RemoteSketch | None", "Target"]:
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli import specs
    from sketchd.formats.sources import Target

    try:
        sketch = job.client.sketch(job.name)
    except NotFound:
        return None, specs.target_for(job.chosen)
    takes = sketch_type(sketch.spec["kind"]).takes[0]
    spec = parse_spec(sketch.spec)
    info = sketch.info()
    roles = tuple(info.get("roles", ()))
    if spec.is_open:
        return sketch, Target(takes, is_open=True, roles=roles)
    return sketch, Target(takes, spec.matrix_shape(), sketch.labels(), bool(info[takes]), roles=roles)


def _opened(
    job: _Job, parts: list["Part"], name: str, sketch: "RemoteSketch | None", target: "Target"
) -> tuple["Source", "Spec"]:
    """The file, and the spec of the sketch that it is known to fit."""
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli import specs
    from sketchd.formats import files

    source = files.source_of(parts, job.reading.checked(), target)
    is_open = False
    if not sketch and source.shape is None and job.reading.ids != "index" and specs.may_be_open(job.chosen):
        by_name = files.source_of(parts, job.reading.checked(), dataclasses.replace(target, is_open=True))
        if is_open := job.reading.ids is not None or specs.has_names(by_name):
            source = by_name
    spec = parse_spec(sketch.spec) if sketch else specs.spec_for(source, job.chosen, is_open=is_open)
    takes = sketch_type(spec.kind).takes[0]
    height, width = spec.matrix_shape()
    if source.holds != takes:
        raise InvalidInput(f"holds {source.holds}, but a {spec.kind} sketch takes {takes}", name)
    if source.shape and not spec.is_open and source.shape[1] != width:
        raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {width}", name)
    if source.shape and height and (source.shape[0] or 0) > height:
        raise InvalidInput(f"has {source.shape[0]} rows, but the sketch has {height}", name)
    return source, spec


def _report(job: _Job, unit: str, tally: _Tally) -> None:
    is_new = tally.is_new
    added = tally.added
    skipped = tally.skipped
    version = job.client.sketch(job.name).info()["version"]
    if job.as_json:
        output.print_json(
            {"name": job.name, "created": is_new, "accepted": added, "skipped": skipped, "version": version}
        )
        return
    print(f"Pushed {added:,} {unit} to {'the new sketch ' if is_new else ''}{job.name} (version {version}).")
    if skipped:
        print(f"{skipped:,} more, at the start of the file, had been pushed before; --again adds a file once more.")
