"""`sketchd push`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli import options, output, remote
from sketchd.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from sketchd.client import RemoteSketch
    from sketchd.formats.sources import Source


def push(
    name: options.Name,
    file: options.File,
    size: options.Size = None,
    shape: options.Shape = None,
    memory: options.Memory = None,
    f: options.Transform = None,
    method: options.Method = None,
    seed: options.Seed = None,
    header: options.Header = None,
    grpc: Annotated[bool, typer.Option("--grpc", help="Stream over gRPC, in place of REST.")] = False,
    url: options.Url = options.DEFAULT_URL,
    tenant: options.Tenant = options.DEFAULT_TENANT,
    as_json: options.AsJson = False,
) -> None:
    """Add a file to a sketch, creating the sketch if it is missing.

    The whole file is checked first, so a bad one changes nothing.

    \b
    sketchd push telemetry monday.csv --size 128
    sketchd push clicks clicks.npz --shape 100000x5000 --memory 256MiB
    """
    from sketch_core import parse_spec
    from sketchd.cli import specs
    from sketchd.formats.files import open_file
    from sketchd.formats.sources import ReadOptions

    extents, transform = options.parse_shape(shape), options.parse_transform(f)
    chosen = options.given(size=size, shape=extents, memory=memory, f=transform, method=method, seed=seed)
    stored = _stored_spec(url, tenant, name)
    if stored:
        specs.require_agreement(stored, chosen)
        extents = tuple(stored["shape"]) if "shape" in stored else None
    source = open_file(file, ReadOptions(header, extents))
    spec = parse_spec(stored) if stored else specs.spec_for(source, chosen)
    _require_fit(source, spec.as_json(), spec.matrix_shape()[1], str(file))
    total = sum(map(len, output.with_progress(source.batches(), "Checking", None)))
    if not total:
        raise InvalidInput(f"holds no {source.holds}", str(file))

    with remote.connect(url, tenant, writing=True) as client:
        sketch = client.sketch(name) if stored else client.create(name, **spec.as_json())
        try:
            _send(source, sketch, total, grpc)
        except Exception as error:
            error.add_note("Part of the file may be in the sketch. Pushing it again would count that part twice.")
            raise
        version = sketch.info()["version"]
    if as_json:
        output.print_json({"name": name, "created": not stored, "accepted": total, "version": version})
    else:
        print(f"Pushed {total:,} {source.holds} to {'' if stored else 'the new sketch '}{name} (version {version}).")


def _stored_spec(url: str, tenant: str, name: str) -> dict[str, Any] | None:
    try:
        with remote.connect(url, tenant) as client:
            return client.sketch(name).spec
    except NotFound:
        return None


def _require_fit(source: "Source", spec: Mapping[str, Any], width: int, place: str) -> None:
    from sketch_core.registry import sketch_type

    takes = sketch_type(spec["kind"]).takes[0]
    if source.holds != takes:
        raise InvalidInput(f"holds {source.holds}, but a {spec['kind']} sketch takes {takes}", place)
    if source.shape and source.shape[1] != width:
        raise InvalidInput(f"has {source.shape[1]} columns, but the sketch has {width}", place)


def _send(source: "Source", sketch: "RemoteSketch", total: int, grpc: bool) -> None:
    batches: Iterator[Any] = output.with_progress(source.batches(), f"Pushing {source.holds}", total)
    if grpc and source.holds == "rows":
        sketch.stream_rows(batch.rows for batch in batches)
    elif grpc:
        sketch.stream_updates((batch.i, batch.j, batch.delta) for batch in batches)
    elif source.holds == "rows":
        for batch in batches:
            sketch.push_rows(batch.rows)
    else:
        for batch in batches:
            sketch.push_updates(batch.i, batch.j, batch.delta)
