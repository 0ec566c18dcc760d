"""The commands that list, describe, move and delete sketches on a server."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import Remote
from sketchd.cli.results import output
from sketchd.cli.results.whole_files import whole_file
from sketchd.receipts import RECEIPTS_ARRAY

Snapshot = Annotated[Path, typer.Argument(metavar="FILE", help="A snapshot, as `to_bytes` gives; - for a pipe.")]
Replace = Annotated[bool, typer.Option("--replace", help="In place of a sketch with the same spec.")]


def list_sketches(remote: Remote, as_json: options.AsJson = False) -> None:
    """List a tenant's sketches.

    \b
    sketchd list --tenant demo
    """
    with remote.connect() as client:
        sketches = client.list()
    if as_json:
        output.print_json(sketches)
    elif sketches:
        headings = ["name", "kind", "shape", "taken", "memory", "version", "accuracy"]
        output.print_table(headings, map(_describe, sketches), numeric=headings[3:6])
    else:
        print(f"The tenant {remote.tenant} has no sketches.")


def _describe(info: Mapping[str, Any]) -> list[str]:
    from rich.filesize import decimal

    if not (spec := info["spec"]):
        return [info["name"], "damaged", "", "", "", "", ""]
    shape = " × ".join(map(str, (info | spec).get("shape") or ["n", spec["dim"]]))
    taken = ", ".join(f"{info[what]:,} {what}" for what in ("rows", "updates") if what in info)
    accuracy = "exact" if info.get("exact") else ""
    if "relative_error" in info:
        accuracy = f"{output.inexactness(info['relative_error'])}, {output.share_text(info['relative_error'])} off"
    return [info["name"], spec["kind"], shape, taken, decimal(info["bytes"]), str(info["version"]), accuracy]


def info(remote: Remote, name: options.Name, as_json: options.AsJson = False) -> None:
    """Show a sketch's spec, and how much it has taken.

    \b
    sketchd info telemetry --json
    """
    with remote.connect() as client:
        found = client.sketch(name).info()
    if as_json:
        output.print_json(found)
    else:
        fields = found.pop("spec") | found
        output.print_table(
            ["field", "value"], [(n, v if isinstance(v, str) else json.dumps(v)[:200]) for n, v in fields.items()]
        )
        output.note_inexact(found, "the sketch")
        output.note_clock(found)


def raise_memory(
    remote: Remote,
    name: options.Name,
    memory: Annotated[str, typer.Argument(help="Bytes, or a size such as 1GiB.")],
    as_json: options.AsJson = False,
) -> None:
    """Give a transformed sketch a larger budget.

    \b
    sketchd raise-memory clicks 256MiB
    """
    with remote.connect(writing=True) as client:
        sketch = client.sketch(name)
        sketch.raise_memory(memory)
        is_sampled = sketch.info().get("exact") is False
    budget = sketch.spec["memory"]
    caveat = " It loses no more until that is full, but what it has lost does not come back." if is_sampled else ""
    _report(as_json, f"{name} has a budget of {output.size_text(budget)}.{caveat}", name=name, memory=budget)


def delete(remote: Remote, name: options.Name, as_json: options.AsJson = False) -> None:
    """Delete a sketch for good.

    \b
    sketchd delete telemetry
    """
    with remote.connect() as client:
        client.delete(name)
    _report(as_json, f"Deleted {name}.", deleted=name)


def export(
    remote: Remote,
    name: options.Name,
    file: Snapshot,
    plain: Annotated[bool, typer.Option("--plain", help="With no receipts: just the bytes of `to_bytes`.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Save a sketch as a snapshot, with the receipts of what it has taken.

    \b
    sketchd export telemetry telemetry.sketch
    """
    with remote.connect() as client:
        data = client.sketch(name).export(receipts=not plain)
    if str(file) == "-":
        sys.stdout.buffer.write(data)
    else:
        with whole_file(file) as partial:
            partial.write_bytes(data)
        _report(as_json, f"Saved {len(data):,} bytes.", name=name, bytes=len(data))


def import_sketch(
    remote: Remote,
    name: options.Name,
    file: Snapshot,
    replace: Replace = False,
    merge: Annotated[bool, typer.Option("--merge", help="Add it to a sketch that exists.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Make a sketch from a snapshot, or merge the snapshot into one.

    \b
    sketchd import copy telemetry.sketch
    sketchd import telemetry edge.sketch --merge
    """
    from sketch_core.snapshot import unpack

    if replace and merge:
        raise typer.BadParameter("cannot go with --replace", param_hint="--merge")
    data = sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
    with remote.connect(writing=True) as client:
        if merge:
            version = client.sketch(name).merge(data).version
        else:
            found = client.import_sketch(name, data, replace).info()
            version = found["version"]
            if (
                not version
                and (found.get("rows") or found.get("updates"))
                and RECEIPTS_ARRAY not in unpack(data).arrays
            ):
                output.print_note(
                    "the snapshot has no receipts, so a file that is in it may count again if it is pushed"
                )
    _report(as_json, f"{name} is at version {version}.", name=name, version=version)


def copy(
    remote: Remote,
    name: options.Name,
    other: Annotated[str, typer.Argument(help="The copy's name.")],
    replace: Replace = False,
    as_json: options.AsJson = False,
) -> None:
    """Copy a sketch as it is now. The copy keeps its answers while the sketch moves on.

    \b
    sketchd copy documents documents-march
    """
    with remote.connect(writing=True) as client:
        client.copy(name, other, replace)
    _report(as_json, f"{other} is a copy of {name}.", name=other, source=name)


def merge(
    remote: Remote,
    name: options.Name,
    source: Annotated[str, typer.Argument(help="Another of the tenant's sketches. It does not change.")],
    as_json: options.AsJson = False,
) -> None:
    """Add one sketch to another.

    \b
    sketchd merge week monday
    """
    with remote.connect(writing=True) as client:
        version = client.sketch(name).merge(source).version
    _report(as_json, f"{name} is at version {version}.", name=name, version=version)


def _report(as_json: bool, text: str, **fields: Any) -> None:
    if as_json:
        output.print_json(fields)
    else:
        print(text)
