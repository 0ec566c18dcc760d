"""`sketchd alarms` and `sketchd history`."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import Remote
from sketchd.cli.results import output

if TYPE_CHECKING:
    from sketch_core import Alarms

_SHOWN = 20
Count = Annotated[int, typer.Option("-n", min=1, help="How many of the latest to list.")]


def alarms(
    remote: Remote,
    name: options.Name,
    after: Annotated[int, typer.Option(min=-1, help="Only rows with a higher number.")] = -1,
    n: Count = _SHOWN,
    as_json: options.AsJson = False,
) -> None:
    """The rows that a sketch's monitor has flagged, with the columns to blame.

    \b
    sketchd alarms telemetry --after 5000
    """
    with remote.connect() as client:
        found = client.sketch(name).alarms(after)
    output.note_clock(vars(found))
    if as_json:
        output.print_json(options.given(**vars(found)))
    else:
        print_alarms(found, n)


def print_alarms(found: "Alarms", most: int = _SHOWN, *, has_times: bool = True) -> None:
    names = found.names or [[f"[{column}]" for column in blamed] for blamed in found.columns]
    rows = [
        [
            str(found.row[at]),
            *[_moment(found.time[at])] * has_times,
            f"{found.distance[at]:.3g}",
            f"{found.threshold[at]:.3g}",
            ", ".join(names[at]),
        ]
        for at in range(len(found.row))[-most:]
    ]
    if rows:
        headings = ["row", *["time (UTC)"] * has_times, "distance", "threshold", "columns to blame"]
        output.print_table(headings, rows, numeric=["row", "distance", "threshold"])
    print(f"Alarms so far: {found.total:,}.")


def history(remote: Remote, name: options.Name, n: Count = _SHOWN, as_json: options.AsJson = False) -> None:
    """A sketch's recent past.

    \b
    sketchd history telemetry -n 5
    """
    with remote.connect() as client:
        points = client.sketch(name).history()
    if as_json:
        output.print_json(points)
    else:
        headings = ["time (UTC)", "taken", "top singular value", "drift", "flagged"]
        output.print_table(headings, map(_cells_of, points[-n:]), numeric=headings[1:])


def _cells_of(point: dict[str, Any]) -> list[str]:
    top = f"{point['singular_values'][0]:.6g}" if point.get("singular_values") else ""
    shares = [output.share_text(point[name]) if name in point else "" for name in ("drift", "alarm_rate")]
    return [_moment(point["time"]), f"{point.get('rows', point.get('updates')):,}", top, *shares]


def _moment(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        return f"{seconds:.0f}"
