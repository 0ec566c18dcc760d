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
    from sketchd.formats.sources import Source, Target


@dataclasses.dataclass(frozen=True)
class _Job:
    client: "Client"
    name: str
    reading: Reading
    chosen: dict[str, Any]
    as_json: bool


def push(
    reading: Reading,
    shaping: Shaping,
    remote: Remote,
    name: options.Name,
    file: options.File,
    k: Annotated[int, typer.Option("-k", min=1, help="With --epsilon: the rank that matters.")] = 10,
    again: Annotated[bool, typer.Option("--again", help="Add a file although it has been pushed before.")] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Go on adding lines as they come, until Ctrl-C.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Add a file to a sketch, creating the sketch if it is missing.

    The whole file is checked first, so a bad one changes nothing. Of a file that has grown, or after an interruption,
    only the rest is added. With no --shape, text ids and sparse numbers make an open sketch, which grows.

    \b
    sketchd push telemetry monday.csv --size 128 --center
    sketchd push ratings ratings.csv --triples user,item,rating
    sketchd push clicks clicks.csv --triples user,item --shape 100000x5000
    sketchd push telemetry live.csv --follow
    """
    from sketchd.formats.content import Content

    with remote.connect(writing=True) as client:
        job = _Job(client, name, reading, shaping.chosen(k), as_json)
        if follow:
            _follow(job, file, again)
        else:
            _push(job, Content.of_path(file), again)


def _follow(job: _Job, file: Path, again: bool) -> None:
    from sketchd.cli.following import Followed

    while True:
        with contextlib.closing(Followed(file)) as followed:
            if content := followed.start():
                # What a pipe brings is new: it cannot be read ahead to compare it.
                _push(job, content, again or not followed.is_file, followed)
            if not followed.is_file:
                return
        output.print_note(f"{file} has been replaced; following the new file")


def _push(job: _Job, content: "Content", again: bool, followed: "Followed | None" = None) -> None:
    from sketch_core import Labels
    from sketchd.cli import ledger, specs
    from sketchd.cli.sending import Sender

    sketch, target = _stored(job)
    if sketch:
        specs.require_agreement(sketch.spec, job.chosen)
    source, spec = _opened(job, content, sketch, target)
    if followed and not source.can_follow:
        raise InvalidInput("can follow only CSV, other text tables and NDJSON", "--follow")
    size, digest, last_byte = ledger.digest_of_start(content) if source.can_follow else (0, "", b"\n")
    survey = ledger.Survey(None if again else sketch, content)
    for batch in output.with_progress(source.batches(), "Checking", None):
        survey.add(batch)
    if not survey.total:
        raise InvalidInput(f"holds no {source.holds}", content.name)
    position = ledger.Position() if again else survey.position(options.given(**vars(job.reading)))
    if position.has_cut_row:
        output.print_warning(f"row {position.skipped:,} was pushed while its line was half written, and stays so")

    is_new, sketch = sketch is None, sketch or job.client.create(job.name, spec.as_json())
    sender = Sender(sketch, position, Labels(tuple(target.labels.rows), tuple(target.labels.columns)))
    content.later = followed.later() if followed else None
    try:
        if followed or position.skipped < survey.total or not position.is_recorded:
            batches = output.with_progress(
                source.batches(), f"Pushing {source.holds}", None if followed else survey.total
            )
            sender.send(batches, survey.total, None if last_byte in b"\r\n" else (size, digest), beyond=bool(followed))
    except KeyboardInterrupt:
        if followed:
            _report(job, sketch, source.holds, is_new, sender.added, position.skipped)
        raise
    except Exception as error:
        if not again:
            error.add_note("Run the same command again to add what is missing, and nothing twice.")
        raise
    _report(job, sketch, source.holds, is_new, sender.added, position.skipped)


def _stored(job: _Job) -> tuple["RemoteSketch | None", "Target"]:
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli import specs
    from sketchd.formats.sources import Target

    try:
        sketch = job.client.sketch(job.name)
    except NotFound:
        return None, specs.target_for(job.chosen)
    takes, spec = sketch_type(sketch.spec["kind"]).takes[0], parse_spec(sketch.spec)
    if spec.is_open:
        return sketch, Target(takes, is_open=True)
    return sketch, Target(takes, spec.matrix_shape(), sketch.labels(), bool(sketch.info()[takes]))


def _opened(job: _Job, content: "Content", sketch: "RemoteSketch | None", target: "Target") -> tuple["Source", "Spec"]:
    """The file, and the spec of the sketch that it is known to fit."""
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli import inputs, specs
    from sketchd.formats import files

    source, is_open = inputs.open_source(content, job.reading.checked(), target), False
    if not sketch and source.shape is None and job.reading.ids != "index" and specs.may_be_open(job.chosen):
        by_name = files.open_content(content, job.reading.checked(), dataclasses.replace(target, is_open=True))
        if is_open := job.reading.ids == "text" or specs.has_names(by_name):
            source = by_name
    spec = parse_spec(sketch.spec) if sketch else specs.spec_for(source, job.chosen, is_open=is_open)
    takes, (height, width) = sketch_type(spec.kind).takes[0], spec.matrix_shape()
    if source.holds != takes:
        raise InvalidInput(f"holds {source.holds}, but a {spec.kind} sketch takes {takes}", content.name)
    if source.shape and not spec.is_open and source.shape[1] != width:
        raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {width}", content.name)
    if source.shape and height and (source.shape[0] or 0) > height:
        raise InvalidInput(f"has {source.shape[0]} rows, but the sketch has {height}", content.name)
    return source, spec


def _report(job: _Job, sketch: "RemoteSketch", unit: str, is_new: bool, added: int, skipped: int) -> None:
    version = sketch.info()["version"]
    if job.as_json:
        output.print_json(
            {"name": job.name, "created": is_new, "accepted": added, "skipped": skipped, "version": version}
        )
        return
    print(f"Pushed {added:,} {unit} to {'the new sketch ' if is_new else ''}{job.name} (version {version}).")
    if skipped:
        print(f"{skipped:,} more, at the start of the file, had been pushed before; --again adds a file once more.")
