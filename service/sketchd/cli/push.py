"""`sketchd push`."""

import dataclasses
import hashlib
import uuid
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli import options, output
from sketchd.cli.groups import Reading, Remote, Shaping
from sketchd.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from sketch_core import Labels
    from sketchd.client import RemoteSketch
    from sketchd.formats.content import Content
    from sketchd.formats.sources import Source, Target


def push(
    reading: Reading,
    shaping: Shaping,
    remote: Remote,
    name: options.Name,
    file: options.File,
    k: Annotated[int, typer.Option("-k", min=1, help="With --epsilon: the rank that matters.")] = 10,
    again: Annotated[bool, typer.Option("--again", help="Add a file although it has been pushed before.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Add a file to a sketch, creating the sketch if it is missing.

    The whole file is checked first, so a bad one changes nothing. After an interruption, run the same command again:
    only what is missing is added. With no --shape, text ids and sparse numbers make an open sketch, which grows.

    \b
    sketchd push telemetry monday.csv --size 128 --center
    sketchd push ratings ratings.csv --triples user,item,rating
    sketchd push clicks clicks.csv --triples user,item --shape 100000x5000
    """
    from sketch_core import Labels, parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.cli import inputs, specs
    from sketchd.formats import files
    from sketchd.formats.content import Content

    chosen, (stored, target) = shaping.chosen(k), _stored(remote, name)
    if stored:
        specs.require_agreement(stored, chosen)
    content, target = Content.of_path(file), target or specs.target_for(chosen)
    source = inputs.open_source(content, reading.checked(), target)
    if not stored and source.shape is None and reading.ids != "index" and specs.may_be_open(chosen):
        by_name = files.open_content(content, reading.checked(), dataclasses.replace(target, is_open=True))
        if reading.ids == "text" or specs.has_names(by_name):
            source, target = by_name, dataclasses.replace(target, is_open=True)
    spec = parse_spec(stored) if stored else specs.spec_for(source, chosen, is_open=target.is_open)
    takes, (height, width) = sketch_type(spec.kind).takes[0], spec.matrix_shape()
    if source.holds != takes:
        raise InvalidInput(f"holds {source.holds}, but a {spec.kind} sketch takes {takes}", content.name)
    if source.shape and not spec.is_open and source.shape[1] != width:
        raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {width}", content.name)
    if source.shape and height and (source.shape[0] or 0) > height:
        raise InvalidInput(f"has {source.shape[0]} rows, but the sketch has {height}", content.name)
    known = Labels(tuple(target.labels.rows), tuple(target.labels.columns))
    total, labels = _check(source, known)
    if not total:
        raise InvalidInput(f"holds no {source.holds}", content.name)

    with remote.connect(writing=True) as client:
        sketch = client.sketch(name) if stored else client.create(name, spec.as_json())
        sketch.set_labels(labels, known)
        try:
            added = _send(source, sketch, total, uuid.uuid4().hex if again else _identity(content, reading))
        except Exception as error:
            if not again:
                error.add_note("Run the same command again to add what is missing, and nothing twice.")
            raise
        version = sketch.info()["version"]
    if as_json:
        output.print_json(
            {"name": name, "created": not stored, "accepted": added, "skipped": total - added, "version": version}
        )
        return
    print(f"Pushed {added:,} {source.holds} to {'' if stored else 'the new sketch '}{name} (version {version}).")
    if added < total:
        print(f"{total - added:,} more had been pushed before; --again adds a file once more.")


def _stored(remote: Remote, name: str) -> tuple[dict[str, Any] | None, "Target | None"]:
    from sketch_core import parse_spec
    from sketch_core.registry import sketch_type
    from sketchd.formats.sources import Target

    try:
        with remote.connect() as client:
            sketch = client.sketch(name)
            takes, spec = sketch_type(sketch.spec["kind"]).takes[0], parse_spec(sketch.spec)
            if spec.is_open:
                return sketch.spec, Target(takes, is_open=True)
            return sketch.spec, Target(takes, spec.matrix_shape(), sketch.labels(), bool(sketch.info()[takes]))
    except NotFound:
        return None, None


def _check(source: "Source", labels: "Labels") -> tuple[int, "Labels"]:
    total, rows, columns = 0, list[str](), list[str]()
    for batch in output.with_progress(source.batches(), "Checking", None):
        total += len(batch)
        rows += batch.new_labels.rows
        columns += batch.new_labels.columns
    return total, labels.extended(rows, columns)


def _identity(content: "Content", reading: Reading) -> str:
    """The same for the same bytes read in the same way, whatever the file is called."""
    with content.stream() as stream:
        digest = hashlib.sha256(repr(sorted(options.given(**vars(reading)).items())).encode())
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _send(source: "Source", sketch: "RemoteSketch", total: int, identity: str) -> int:
    """Gives how many rows or updates were new."""
    from sketch_core import SketchWarning

    batches: Iterator[Any] = output.with_progress(source.batches(), f"Pushing {source.holds}", total)
    added = 0
    for number, batch in enumerate(batches):
        key = f"{identity}:{number}"
        if source.holds == "rows":
            receipt = sketch.push_rows(batch.rows, weights=batch.weights, key=key)
        else:
            with warnings.catch_warnings():
                if batch.is_located:  # the reader has turned names into indices, so no number is in doubt
                    warnings.simplefilter("ignore", SketchWarning)
                receipt = sketch.push_updates(batch.i, batch.j, batch.delta, key=key)
        added += 0 if receipt.repeat else receipt.accepted
    return added
