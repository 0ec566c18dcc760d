"""Arguments and options that several commands share."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

DEFAULT_URL, DEFAULT_TENANT = "http://127.0.0.1:8080", "default"

Name = Annotated[str, typer.Argument(metavar="NAME", help="The sketch's name.")]
Url = Annotated[str, typer.Option(envvar="SKETCHD_URL", help="The server's address.")]
Tenant = Annotated[str, typer.Option(envvar="SKETCHD_TENANT", help="Whose sketches.")]

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="An npy, npz or CSV file of rows, or of updates named i, j and delta.")
]
Header = Annotated[
    bool | None, typer.Option("--header/--no-header", help="Whether a CSV starts with names, where that is unclear.")
]

Size = Annotated[int | None, typer.Option(help="For rows: how many rows the sketch keeps. More is more accurate.")]
Shape = Annotated[str | None, typer.Option(metavar="NxD", help="For updates: the matrix's shape, such as 5000x300.")]
Memory = Annotated[str | None, typer.Option(help="For updates: the sketch's memory, such as 64MiB.")]
Method = Annotated[str | None, typer.Option(help="The sketching method.")]
Seed = Annotated[int | None, typer.Option(help="The source of the sketch's randomness.")]
Transform = Annotated[
    str | None,
    typer.Option("--f", "-f", help="For updates: the entrywise transform, as a name such as log1p or a JSON object."),
]

Rank = Annotated[int | None, typer.Option("-k", min=1, help="How many factors. Default: 10, or as many as there are.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def parse_shape(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*([1-9]\d{0,17})\s*[x×,]\s*([1-9]\d{0,17})\s*", text.lower())
    if not match:
        raise typer.BadParameter("must be two positive whole numbers, such as 5000x300", param_hint="--shape")
    return int(match[1]), int(match[2])


def parse_transform(text: str | None) -> Any:
    if text is None or not text.lstrip().startswith("{"):
        return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise typer.BadParameter(f"is not valid JSON: {error}", param_hint="--f") from None
