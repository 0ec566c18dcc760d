"""Arguments and options that several commands share."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

Name = Annotated[str, typer.Argument(metavar="NAME", help="The sketch's name.")]
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="CSV or another text table, JSON, Parquet, xlsx, npy and more; plain or compressed. Several files, a "
        "folder or a zip archive are one table. - is standard input.",
    ),
]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Save the answer as .csv, .parquet or .npz.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the spectrum in this .png, .svg or .pdf file.")]
Transform = Annotated[
    str | None,
    typer.Option("--f", "-f", help="For updates: the entrywise transform, as a name such as log1p or a JSON object."),
]

Rank = Annotated[int | None, typer.Option("-k", min=1, help="How many factors. Default: 10, or as many as there are.")]
MaxAge = Annotated[float, typer.Option(min=0, help="The answer may lack the writes of the last so many seconds.")]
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


def parse_span(text: str | None) -> float | str | None:
    """A number of rows; any other text is left for the spec to read as a duration."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """From NAME=VALUE. A value is JSON, or else text."""
    parsed = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not name or not equals:
            raise typer.BadParameter(f"must be NAME=VALUE, not {setting!r}", param_hint="--set")
        try:
            parsed[name] = json.loads(text)
        except (ValueError, RecursionError):
            parsed[name] = text
    return parsed


def parse_transform(text: str | None) -> Any:
    if text is None or not text.lstrip().startswith("{"):
        return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise typer.BadParameter(f"is not valid JSON: {error}", param_hint="--f") from None
