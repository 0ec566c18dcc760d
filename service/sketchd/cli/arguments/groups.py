"""Options that several commands take as a group. A command declares one parameter, and gets them as one object."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options

if TYPE_CHECKING:
    from sketchd import Client
    from sketchd.formats.sources import ReadOptions


def _option(help: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=help, show_default=False, **more)


@dataclass(frozen=True)
class Remote:
    url: Annotated[str, typer.Option(envvar="SKETCHD_URL", help="The server's address.")] = "http://127.0.0.1:8080"
    tenant: Annotated[str, typer.Option(envvar="SKETCHD_TENANT", help="Whose sketches.")] = "default"
    api_key: Annotated[str | None, _option("Where the server has keys.", envvar="SKETCHD_API_KEY")] = None
    ca_file: Annotated[Path | None, _option("Certificates to trust.", envvar="SKETCHD_CA_FILE", exists=True)] = None

    def connect(self, *, writing: bool = False) -> "Client":
        from sketchd import Client

        # Someone at a terminal should hear at once that no server is there. A write under way is worth waiting for.
        ca_file = str(self.ca_file) if self.ca_file else None
        return Client(self.url, self.tenant, self.api_key, retry_for=60 if writing else 2, ca_file=ca_file)


@dataclass(frozen=True)
class FileOptions:
    columns: Annotated[str | None, _option("Names, or numbers from 1, such as a,b or 2-9 or 3-.")] = None
    exclude: Annotated[str | None, _option("Columns to leave out, given in the same way.")] = None
    triples: Annotated[str | None, _option("Read updates from these columns, such as user,item,rating.")] = None
    weights: Annotated[str | None, _option("The column that says how many times each row counts.")] = None
    time: Annotated[str | None, _option("The column of each row's time.")] = None
    time_format: Annotated[str | None, _option("Where it is not detected, such as %d/%m/%Y %H:%M.")] = None
    ids: Annotated[str | None, _option("Whether ids are names or indices.", metavar="text|exact|index")] = None
    header: Annotated[bool | None, _option("Whether the table starts with names.", "--header/--no-header")] = None
    skip_lines: Annotated[int | None, _option("Lines to pass over first.")] = None
    missing: Annotated[str | None, _option("For an empty cell.", metavar="refuse|skip|mean|NUMBER")] = None
    decimal: Annotated[str | None, _option("The decimal mark.", metavar=".|,")] = None
    delimiter: Annotated[str | None, _option("A character, tab, space or ::.")] = None
    quote: Annotated[str | None, _option("What encloses a cell.", metavar="\"|'|none")] = None
    comment: Annotated[str | None, _option("What starts a line that is left out, such as # or %; or none.")] = None
    orient: Annotated[str | None, _option("What a JSON object's outer keys are.", metavar="columns|index")] = None
    encoding: Annotated[str | None, _option("Such as cp1252.")] = None
    sheet: Annotated[str | None, _option("Of a workbook.")] = None
    base: Annotated[int | None, _option("Whether svmlight indices count from 0 or 1.")] = None
    format: Annotated[str | None, _option("Where it is not detected: csv, ndjson, svmlight, …")] = None

    def checked(self) -> "ReadOptions":
        from pydantic import ValidationError

        from sketchd.formats.sources import ReadOptions

        try:
            return ReadOptions(**options.given(**vars(self)))
        except ValidationError as error:
            fault = error.errors()[0]
            flag = f"--{fault['loc'][0]}".replace("_", "-")
            raise typer.BadParameter(fault["msg"].removeprefix("Value error, "), param_hint=flag) from None


@dataclass(frozen=True)
class Shaping:
    kind: Annotated[str | None, _option("Default: covariance for rows, transformed for updates.")] = None
    method: Annotated[str | None, _option("The sketching method.")] = None
    size: Annotated[int | None, _option("How many rows the sketch keeps. More is more accurate.")] = None
    epsilon: Annotated[float | None, _option("In place of --size: the relative error allowed at rank -k.")] = None
    center: Annotated[bool | None, _option("For rows: take the mean out, as PCA does.", "--center")] = None
    standardize: Annotated[bool | None, _option("For rows: give each column a variance of 1.", "--standardize")] = None
    half_life: Annotated[str | None, _option("For rows: weights halve after this many, or a time such as 2h.")] = None
    window: Annotated[str | None, _option("For rows: only the last this many, or a time such as 15m.")] = None
    monitor: Annotated[bool | None, _option("For rows: report incidents and unusual rows.", "--monitor")] = None
    alarm_rate: Annotated[float | None, _option("The share of sound rows that it flags. Default: 0.01.")] = None
    warm_up: Annotated[int | None, _option("It flags none of the first so many rows. Default: 1000.")] = None
    period: Annotated[str | None, _option("Its incidents go by what is usual at that time of this, such as 1d.")] = None
    patience: Annotated[int | None, _option("An incident of so many rows becomes normal. Default: 1000.")] = None
    shape: Annotated[str | None, _option("For updates: the matrix's shape, such as 5000x300.", metavar="NxD")] = None
    memory: Annotated[str | None, _option("For updates: the sketch's memory, such as 64MiB.")] = None
    column_share: Annotated[float | None, _option("Once it is full: 0 to 1, how far heavy lines are favoured.")] = None
    f: options.Transform = None
    b: Annotated[Path | None, _option("For --method polysum: a file with its B.")] = None
    operator: Annotated[str | None, _option("For --kind linear on a server: a learned operator's name.")] = None
    seed: Annotated[int | None, _option("The source of the sketch's randomness.")] = None
    set: Annotated[list[str] | None, _option("Any other field of the spec.", metavar="NAME=VALUE")] = None

    def chosen(self, k: int | None) -> dict[str, Any]:
        """The fields of the spec that the user has set."""
        from sketchd.cli.arguments.inputs import read_dense

        parsed: dict[str, Any] = {"shape": options.parse_shape(self.shape), "f": options.parse_transform(self.f)}
        parsed |= {"half_life": options.parse_span(self.half_life), "window": options.parse_span(self.window)}
        monitor = options.given(rate=self.alarm_rate, warm_up=self.warm_up, period=self.period, patience=self.patience)
        parsed |= {"monitor": monitor or self.monitor} | dict.fromkeys(["alarm_rate", "warm_up", "period", "patience"])
        parsed |= {"b": self.b and read_dense(self.b), "k": k if self.epsilon else None}
        return options.parse_settings(self.set) | options.given(**vars(self) | parsed | {"set": None})


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter of `command` into one option for each of its fields."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {n: p.annotation for n, p in signature.parameters.items() if is_dataclass(p.annotation)}
    spread = [p for name, p in signature.parameters.items() if name not in groups]
    for group in groups.values():
        spread += [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type)
            for f in fields(group)
        ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        gathered = {
            name: group(**{f.name: values.pop(f.name) for f in fields(group)}) for name, group in groups.items()
        }
        command(**values, **gathered)

    run.__signature__ = signature.replace(parameters=spread)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    return run
