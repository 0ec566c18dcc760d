"""`sketchd fit`."""

from sketchd.cli import options, output
from sketchd.errors import InvalidInput


def fit(
    file: options.File,
    k: options.Rank = None,
    size: options.Size = None,
    shape: options.Shape = None,
    memory: options.Memory = None,
    f: options.Transform = None,
    method: options.Method = None,
    seed: options.Seed = None,
    header: options.Header = None,
    as_json: options.AsJson = False,
) -> None:
    """Sketch a file and print its factors, with no server.

    \b
    sketchd fit embeddings.npy -k 20
    sketchd fit clicks.npz -k 10 --f sqrt --memory 256MiB --json
    """
    import sketch_core
    from sketchd import batches
    from sketchd.cli import specs
    from sketchd.formats import files
    from sketchd.formats.sources import ReadOptions

    extents, transform = options.parse_shape(shape), options.parse_transform(f)
    chosen = options.given(size=size, shape=extents, memory=memory, f=transform, method=method, seed=seed)
    source = files.open_file(file, ReadOptions(header, extents))
    if source.shape is None:
        chosen["shape"] = files.smallest_shape(source)
    spec = specs.spec_for(source, chosen)
    height, width = spec.matrix_shape()
    if k and k > min(height or width, width):
        raise InvalidInput(f"must be at most {min(height or width, width)} for a matrix of this shape, not {k}", "-k")
    if k and "size" in (fields := spec.as_json()):
        if size is not None and k > size:
            raise InvalidInput(f"must be at most the sketch's --size, {size}, not {k}", "-k")
        if size is None and 2 * k > fields["size"]:  # the guarantee for k factors needs rows to spare
            spec = specs.spec_for(source, chosen | {"size": 2 * k})

    sketch, count = sketch_core.create(spec), 0
    total = source.shape[0] if source.shape and source.holds == "rows" else None
    for batch in output.with_progress(source.batches(), f"Sketching {source.holds}", total):
        batches.apply(batch, sketch)
        count += len(batch)
    if not count:
        raise InvalidInput(f"holds no {source.holds}", str(file))
    factors = sketch.factors(k or specs.default_rank(spec.as_json()))

    if as_json:
        extent = {"dim": width} if height is None else {"shape": [height, width]}
        answer = {source.holds: count, **extent, "singular_values": factors.singular_values}
        output.print_json(
            answer
            | {"error_bound": factors.error_bound}
            | options.given(residual=factors.residual, exact=factors.exact)
        )
    else:
        print(f"{count:,} {source.holds}, {width:,} columns")
        output.print_factors(factors, source.column_names)
