"""`sketchd push`."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Remote, Shaping
from sketchd.cli.results import output
from sketchd.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from sketch_core.spec import Spec
    from sketchd.cli.push.following import Followed
    from sketchd.cli.push.ledger import Novelty, Plan
    from sketchd.client import Client, RemoteSketch
    from sketchd.formats.files import Part
    from sketchd.formats.sources import Source, Target
    from sketchd.formats.unpacking.content import Content
    from sketchd.model.batches import Batch


@dataclasses.dataclass(frozen=True)
class _Job:
    client: "Client"
    name: str
    reading: FileOptions
    chosen: dict[str, Any]
    as_json: bool


@dataclasses.dataclass
class _Tally:
    is_new: bool
    added: int = 0
    skipped: int = 0


@dataclasses.dataclass
class _Files:
    """Read as one table, in the check and in the push alike, so that what the first settles holds for all."""

    parts: list["Part"]
    source: "Source" = dataclasses.field(init=False)
    _reached: int = 0

    def reach(self, number: int) -> None:
        self._reached = number

    def each(self, label: str, total: int | None) -> Iterator[tuple[int, Iterator["Batch"]]]:
        """The number and the batches of each file that has any. The parts of a whole matrix count as one file."""
        batches = output.with_progress(self.source.batches(), label, total)
        return itertools.groupby(batches, lambda _: 0 if self.source.is_whole_matrix else self._reached)

    def content(self, number: int) -> "Content":
        part = self.parts[number]
        return part[0] if isinstance(part, tuple) else part.content

    def is_text(self, number: int) -> bool:
        part = self.parts[number]
        return not isinstance(part, tuple) and part.can_follow and not self.source.is_whole_matrix


def push(
    reading: FileOptions,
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
    only the rest is added, and an edited copy of an earlier file is refused.
    With no --shape, text ids and sparse numbers make an open sketch, which grows.

    \b
    sketchd push telemetry monday.csv --size 128 --center
    sketchd push ratings ratings.csv --triples user,item,rating
    sketchd push clicks clicks.csv --triples user,item --shape 100000x5000
    sketchd push telemetry live.csv --follow
    """
    from sketchd.cli.arguments import inputs

    if follow and len(paths) > 1:
        raise InvalidInput("can follow only one file", "--follow")
    with remote.connect(writing=True) as client:
        job = _Job(client, name, reading, shaping.chosen(k), as_json)
        if follow:
            _follow(job, paths[0], again)
        else:
            _push_all(job, inputs.contents_of(paths), "again" if again else "unknown")


def _follow(job: _Job, file: Path, again: bool) -> None:
    from sketchd.cli.push.following import Followed
    from sketchd.cli.push.memos import Memos

    with contextlib.closing(Followed(file)) as followed:
        sketch, _ = _stored(job)
        memo = _memo_of(followed)
        followed.resume(Memos(sketch).read([memo]).get(memo) if sketch and not again else None)
        while True:
            if content := followed.start(functools.partial(_is_table, job, followed)):
                novelty: Novelty = "again" if again else "unknown"
                if not followed.is_file:
                    novelty = "piped"
                elif followed.seam and followed.seam.was_kept:
                    novelty = "resumed" if followed.is_resumed else "rotated"
                own_job = job if followed.has_own_header else _with_header(job, followed)
                _push_all(own_job, [content], novelty, followed)
            if not followed.is_file:
                return
            output.print_note(f"{file} has been rotated or replaced; following the new file")


def _memo_of(followed: "Followed") -> str:
    from sketchd.cli.push.memos import path_digest

    return f"follow:{path_digest(followed.name)}"


def _with_header(job: _Job, followed: "Followed") -> _Job:
    """Where a log has no header, a generation's first row must not be taken for one."""
    return job if followed.header else dataclasses.replace(job, reading=dataclasses.replace(job.reading, header=False))


def _is_table(job: _Job, followed: "Followed", lines: bytes) -> bool:
    from sketchd.formats import files
    from sketchd.formats.unpacking.content import Content

    content = Content.of_bytes(followed.name, lines, None)
    content.notes.date_format = followed.notes.date_format
    sketch, target = _stored(job)
    try:
        parts: list[Any] = files.open_parts([content], _with_header(job, followed).reading.checked(), target)
        if isinstance(parts[0], tuple) or parts[0].header_lines != (followed.header or b"").count(b"\n"):
            return False
        list(_opened(job, _Files(parts), sketch, target)[0].batches())
    except InvalidInput:
        return False
    return True


def _push_all(job: _Job, contents: list["Content"], novelty: "Novelty", followed: "Followed | None" = None) -> None:
    from sketchd.cli.arguments import specs
    from sketchd.cli.push.following import header_of
    from sketchd.cli.push.memos import Memos
    from sketchd.formats.files import open_parts

    sketch, target = _stored(job)
    if sketch:
        specs.require_agreement(sketch.spec, job.chosen)
    tally = _Tally(is_new=sketch is None)
    files = _Files(open_parts(contents, job.reading.checked(), target))
    source, spec = _opened(job, files, sketch, target)
    files.source = source
    if followed and not source.can_follow:
        raise InvalidInput("can follow only CSV, other text tables and NDJSON", "--follow")
    try:
        if not (plans := _checked(job, files, sketch, spec, target, novelty)):
            if followed and followed.seam:
                return
            raise InvalidInput(f"holds no {source.holds}", contents[0].name)
        sketch = sketch or job.client.create(job.name, spec.as_json())
        if followed:
            table: Any = files.parts[0]
            followed.header = header_of(contents[0], table.header_lines)
            if followed.is_file:
                Memos(sketch).write(_memo_of(followed), followed.state(), plans[0].blank)
            contents[0].later = followed.later()
        _send(files, plans, sketch, target, tally, novelty, is_followed=bool(followed))
    except KeyboardInterrupt:
        if followed and (tally.added or not tally.is_new):
            _report(job, source.holds, tally)
        raise
    _report(job, source.holds, tally)


def _checked(
    job: _Job, files: _Files, sketch: "RemoteSketch | None", spec: "Spec", target: "Target", novelty: "Novelty"
) -> dict[int, "Plan"]:
    """Each file has its own record on the server, so a folder may gain files anywhere in its order."""
    from sketchd.cli.push.bounds import Bounds
    from sketchd.cli.push.ledger import FileSurvey, Ledger

    ledger = Ledger(sketch, has_forgotten=any("" in names for names in (target.labels.rows, target.labels.columns)))
    bounds = Bounds(spec, target.labels, job.client.server_info()["limits"]["label_bytes"])
    plans = {}
    for number, batches in files.each("Checking", None):
        survey = FileSurvey(ledger, files.content(number), files.is_text(number))
        for batch in batches:
            with files.content(number).naming_faults():
                bounds.require_room(batch)
            survey.add(batch)
        if survey.total:
            plans[number] = survey.plan(options.given(**vars(job.reading)), novelty)
    return plans


def _send(
    files: _Files,
    plans: dict[int, "Plan"],
    sketch: "RemoteSketch",
    target: "Target",
    tally: _Tally,
    novelty: "Novelty",
    *,
    is_followed: bool,
) -> None:
    from sketch_core import Labels
    from sketchd.cli.push.sending import Sender

    for position in (plan.position for plan in plans.values()):
        tally.skipped += position.skipped
        if position.has_cut_row:
            output.print_warning(f"row {position.skipped:,} was pushed while its line was half written, and stays so")
    if files.source.roles:
        sketch.set_roles(files.source.roles)
    if not (due := [number for number, plan in plans.items() if is_followed or not plan.is_done]):
        return
    sender = Sender(sketch, Labels(tuple(target.labels.rows), tuple(target.labels.columns)))
    total = None if is_followed else sum(plan.total for plan in plans.values())
    try:
        for number, batches in files.each(f"Pushing {files.source.holds}", total):
            if number in plans:
                sender.send(batches, plans[number], beyond=is_followed)
            if number >= due[-1]:
                break
            sender.pass_over(batches)
    except Exception as error:
        if novelty not in ("again", "piped"):
            error.add_note("Run the same command again to add what is missing, and nothing twice.")
        raise
    finally:
        tally.added += sender.added


def _stored(job: _Job) -> tuple["RemoteSketch | None", "Target"]:
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli.arguments import specs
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


def _opened(job: _Job, files: _Files, sketch: "RemoteSketch | None", target: "Target") -> tuple["Source", "Spec"]:
    """The file, and the spec of the sketch that it is known to fit."""
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli.arguments import specs
    from sketchd.formats.files import source_of

    name = files.content(0).name
    source = source_of(files.parts, job.reading.checked(), target, files.reach)
    is_open = False
    if not sketch and source.shape is None and job.reading.ids != "index" and specs.may_be_open(job.chosen):
        by_name = source_of(files.parts, job.reading.checked(), dataclasses.replace(target, is_open=True), files.reach)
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
