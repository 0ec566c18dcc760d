"""`sketchd fit`."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Shaping
from sketchd.cli.commands import reducing, watching
from sketchd.cli.results import output, saving
from sketchd.errors import InvalidInput

if TYPE_CHECKING:
    from sketch_core import Factors
    from sketchd.formats.sources import Source
    from sketchd.formats.unpacking.content import Content

# A shape of this many lines is harmless, however few of them are used.
_MOST_IDLE_LINES = 2**21


def fit(
    reading: FileOptions,
    shaping: Shaping,
    paths: options.Files,
    k: options.Rank = None,
    passes: Annotated[int, typer.Option(min=1, help="For f(A): 1, or from 3 to read the file that often.")] = 1,
    to: options.Output = None,
    plot: options.Plot = None,
    project: Annotated[
        Path | None, typer.Option(help="Read the rows again, and save their coordinates as .parquet, .csv or .npy.")
    ] = None,
    whiten: reducing.Whiten = False,
    keep: reducing.Keep = None,
    as_json: options.AsJson = False,
) -> None:
    """Sketch a file and print its leading factors, with no server.

    \b
    sketchd fit sensors.csv -k 5 --center --plot spectrum.png
    sketchd fit ratings.csv.gz --triples user,item,rating --f log1p -o factors.npz
    sketchd fit documents.parquet --columns embedding --center -k 64 --keep id --project reduced.parquet
    """
    from sketch_core.spec import DEFAULT_RANK
    from sketchd.cli.arguments import inputs, specs

    saving.check(to, plot, paths)
    _check_projection(project, whiten, keep, to, paths)
    chosen = shaping.chosen(k or DEFAULT_RANK)
    contents = inputs.contents_of(paths)
    target = specs.target_for(chosen)
    source = inputs.open_source(
        contents, reading.checked(), reducing.keeping(target, reading, keep) if project else target
    )
    if project and (source.holds != "rows" or passes > 1 or chosen.get("kind", "covariance") != "covariance"):
        raise InvalidInput("is for rows and a covariance sketch; for updates, -o saves the rows' factors", "--project")
    if source.shape is None:
        source, chosen["shape"] = _with_shape(source, contents, reading, chosen)
    spec = specs.spec_for(source, chosen)
    height, width = spec.matrix_shape()
    if k and k > min(height or width, width):
        raise InvalidInput(f"must be at most {min(height or width, width)} for a matrix of this shape, not {k}", "-k")
    if k and "size" in (fields := spec.as_json()) and not shaping.epsilon:
        if shaping.size is not None and k > shaping.size:
            raise InvalidInput(f"must be at most the sketch's --size, {shaping.size}, not {k}", "-k")
        if shaping.size is None and 2 * k > fields["size"]:  # the guarantee for k factors needs rows to spare
            spec = specs.spec_for(
                source, chosen | {"size": 2 * k} | ({"single_precision": True} if spec.kind == "covariance" else {})
            )

    rank = k or spec.default_rank()
    alarms = incidents = None
    if passes == 1:
        sketch = _in_one_pass(source, spec)
        factors = sketch.factors(rank)
        count = sketch.summary()[source.holds]
        if getattr(spec, "monitor", None):
            alarms = sketch.alarms()
            incidents = sketch.incidents()
    else:
        factors, count = _in_passes(source, spec, rank, passes)
    if not count:
        raise InvalidInput(f"holds no {source.holds}", str(paths[0]))
    saving.save_factors(factors, to, plot)
    if factors.warning:
        output.print_warning(factors.warning)
    if project:
        mean = _mean_of(sketch) if reading.missing == "mean" else None
        written = reducing.write_projection(source, factors, whiten, mean, project, count)
    output.note_dominant_columns(factors)
    output.note_inexact(vars(factors), "the sketch")
    if as_json:
        extent = {"dim": width} if height is None else {"shape": [height, width]}
        answer = {source.holds: count, **extent, "singular_values": factors.singular_values}
        rest = options.given(residual=factors.residual, exact=factors.exact, scale=factors.scale)
        rest |= options.given(relative_error=factors.relative_error, exact_memory=factors.exact_memory)
        rest |= options.given(
            trusted=factors.trusted, likely_errors=factors.likely_errors, advised_size=factors.advised_size
        )
        rest |= options.given(alarms=alarms and options.given(**vars(alarms)))
        rest |= options.given(incidents=incidents and options.given(**vars(incidents)))
        output.print_json(answer | {"error_bound": factors.error_bound} | rest)
    else:
        print(f"{count:,} {source.holds}, {width:,} columns")
        output.print_factors(factors)
        if alarms and incidents:
            watching.print_alarms(alarms, has_times=bool(reading.time))
            watching.print_incidents(incidents, has_times=bool(reading.time))
        if project:
            reducing.print_written(written, factors, project)


def _check_projection(project: Path | None, whiten: bool, keep: str | None, to: Path | None, paths: list[Path]) -> None:
    if not project and (keep or whiten):
        raise typer.BadParameter("goes with --project", param_hint="--keep" if keep else "--whiten")
    if project and to and project.resolve() == to.resolve():
        raise typer.BadParameter("must be another file than --output", param_hint="--project")
    saving.check(project, sources=paths, suffixes=reducing.SUFFIXES, flag="--project")
    reducing.check_keep(keep, project)


def _mean_of(sketch: Any) -> Any:
    """What it would fill each gap with."""
    return sketch.filled([[math.nan] * sketch.spec.dim])


def _with_shape(
    source: "Source", contents: list["Content"], reading: FileOptions, chosen: dict[str, Any]
) -> tuple["Source", tuple[int, int]]:
    """The least shape that holds the updates. Ids that would make it absurdly large are read again, as names."""
    from sketchd.cli.arguments import inputs, specs
    from sketchd.formats import files
    from sketchd.formats.tables.id_columns import NotAnIndex

    def survey(source: "Source") -> tuple[int, tuple[int, int]]:
        return files.survey(output.with_progress(source.batches(), "Finding the shape", None))

    reason = "the ids are too sparse to be indices"
    try:
        count, shape = survey(source)
        if reading.ids or "memory" in chosen or sum(shape) <= max(_MOST_IDLE_LINES, 2 * count):
            return source, shape
    except NotAnIndex as error:
        if reading.ids:
            raise
        reason = f"{error.place}: the ids are not all plain indices"
    options = reading.checked().model_copy(update={"ids": "text"})
    source = inputs.open_source(contents, options, specs.target_for(chosen))
    if getattr(next(source.batches()), "is_located", False):
        output.print_note(f"{reason}, and are read as names; --ids index overrides this")
    return source, survey(source)[1]


def _in_one_pass(source: "Source", spec: Any) -> Any:
    import sketch_core
    from sketchd.model import batches

    sketch = sketch_core.create(spec)
    total = source.shape[0] if source.shape and source.holds == "rows" else None
    for batch in output.with_progress(source.batches(), f"Sketching {source.holds}", total):
        batches.apply(batch, sketch)
    return sketch


def _in_passes(source: "Source", spec: Any, k: int, passes: int) -> tuple["Factors", int]:
    from sketch_core import Labels
    from sketch_core.transformed import multipass_factors

    if spec.kind != "transformed" or spec.method != "auto":
        raise InvalidInput("is for the default method of --kind transformed", "--passes")
    count = 0
    labels = Labels()

    def read() -> Any:
        nonlocal count, labels
        count = 0
        labels = Labels()
        for batch in output.with_progress(source.batches(), "Reading updates", None):
            count += len(batch)
            labels = labels.extended(batch.new_labels.rows, batch.new_labels.columns)
            yield batch.arrays().values()

    factors = multipass_factors(read, spec.shape, k, spec.f, spec.memory, passes, spec.seed)
    named = dataclasses.replace(factors, row_names=list(labels.rows) or None, column_names=list(labels.columns) or None)
    return named, count
