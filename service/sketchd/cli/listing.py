"""`sketchd list`."""

from collections.abc import Mapping
from typing import Any

from sketchd.cli import options, output, remote


def list_sketches(
    url: options.Url = options.DEFAULT_URL,
    tenant: options.Tenant = options.DEFAULT_TENANT,
    as_json: options.AsJson = False,
) -> None:
    """List a tenant's sketches.

    \b
    sketchd list --tenant demo
    """
    with remote.connect(url, tenant) as client:
        sketches = client.list()
    if as_json:
        output.print_json(sketches)
    elif sketches:
        headings = ["name", "kind", "shape", "taken", "memory", "version"]
        output.print_table(headings, map(_describe, sketches), numeric=headings[3:])
    else:
        print(f"The tenant {tenant} has no sketches.")


def _describe(info: Mapping[str, Any]) -> list[str]:
    from rich.filesize import decimal

    spec = info["spec"]
    shape = " × ".join(map(str, spec.get("shape") or ["n", spec["dim"]]))
    taken = ", ".join(f"{info[what]:,} {what}" for what in ("rows", "updates") if what in info)
    return [info["name"], spec["kind"], shape, taken, decimal(info["bytes"]), str(info["version"])]
