"""`sketchd factors`."""

from sketchd.cli import options, output, remote


def factors(
    name: options.Name,
    k: options.Rank = None,
    f: options.Transform = None,
    url: options.Url = options.DEFAULT_URL,
    tenant: options.Tenant = options.DEFAULT_TENANT,
    as_json: options.AsJson = False,
) -> None:
    """Print a sketch's leading factors.

    \b
    sketchd factors telemetry -k 5
    sketchd factors clicks --f sqrt --json
    """
    from sketchd.cli.specs import default_rank

    transform = options.parse_transform(f)
    with remote.connect(url, tenant) as client:
        sketch = client.sketch(name)
        found = sketch.factors(k or default_rank(sketch.spec), transform)
    if as_json:
        output.print_json(options.given(**vars(found)))
    else:
        output.print_factors(found)
