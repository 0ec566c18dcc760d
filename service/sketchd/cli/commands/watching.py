"""The commands for a monitor: its incidents and alarms, and a sketch's history."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import Remote
from sketchd.cli.results import output, saving

if TYPE_CHECKING:
    from sketch_core import Alarms, Incidents

_SHOWN = 20
Count = Annotated[int, typer.Option("-n", min=1, help="How many of the latest to list.")]


def incidents(
    remote: Remote,
    name: options.Name,
    after: Annotated[int, typer.Option(min=-1, help="Only those that reach past this row.")] = -1,
    n: Count = _SHOWN,
    to: options.Output = None,
    as_json: options.AsJson = False,
) -> None:
    """The faults that a sketch's monitor has found, with the columns to blame.

    \b
    sketchd incidents telemetry
    sketchd incidents telemetry -o incidents.csv
    """
    saving.check(to, suffixes=(".csv", ".parquet", ".npz"))
    with remote.connect() as client:
        found = client.sketch(name).incidents(after)
    output.note_clock(vars(found))
    if to:
        _save_incidents(found, to)
    if as_json:
        output.print_json(options.given(**vars(found)))
    else:
        print_incidents(found, n)


def print_incidents(found: "Incidents", most: int = _SHOWN, *, has_times: bool = True) -> None:
    rows = [
        [
            str(found.first_row[at]),
            str(found.last_row[at]),
            *[_moment(found.start[at]), _moment(found.end[at])] * has_times,
            f"{found.peak[at]:.3g}",
            "open" if found.is_open[at] else "closed",
            ", ".join(blamed),
        ]
        for at, blamed in list(enumerate(_blamed(found)))[-most:]
    ]
    if rows:
        headings = ["first row", "last row", *["start (UTC)", "end"] * has_times, "peak", "state", "columns to blame"]
        output.print_table(headings, rows, numeric=["first row", "last row", "peak"])
    print(f"Incidents so far: {found.total:,}.")


def _save_incidents(found: "Incidents", to: Path) -> None:
    from sketchd.cli.results.writers import column, write

    if to.suffix.lower() == ".npz":
        saving.save(vars(found), to)
        return
    page = [column(name, getattr(found, name)) for name in ("first_row", "last_row")]
    for name in ("start", "end"):
        page.append(column(name, [f"{_moment(time)}Z".replace(" ", "T") for time in getattr(found, name)], "string"))
    page += [column("peak", found.peak), column("is_open", found.is_open)]
    for rank in range(found.columns.shape[-1]):
        page.append(column(f"column_{rank + 1}", [names[rank] for names in _blamed(found)], "string"))
    write([page], to)


def accept(
    remote: Remote,
    name: options.Name,
    first_row: Annotated[int | None, typer.Option(min=0, help="Only the incident that began at this row.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Close a sketch's open incident, and take what it shows as the new normal.

    \b
    sketchd accept telemetry
    """
    with remote.connect(writing=True) as client:
        is_accepted = client.sketch(name).accept(first_row)
    if as_json:
        output.print_json({"name": name, "accepted": is_accepted})
    elif is_accepted:
        print(f"The incident is closed, and what it showed is now normal for {name}.")
    else:
        print(f"{name} has no open incident{'' if first_row is None else f' from row {first_row}'}; nothing changed.")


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
    names = _blamed(found)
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
        headings = ["time (UTC)", "taken", "top singular value", "drift", "flagged", "incidents"]
        output.print_table(headings, map(_cells_of, points[-n:]), numeric=headings[1:])


def _blamed(found: "Alarms | Incidents") -> list[list[str]]:
    return found.names or [[f"[{column}]" for column in blamed] for blamed in found.columns]


def _cells_of(point: dict[str, Any]) -> list[str]:
    top = f"{point['singular_values'][0]:.6g}" if point.get("singular_values") else ""
    shares = [output.share_text(point[name]) if name in point else "" for name in ("drift", "alarm_rate")]
    return [
        _moment(point["time"]),
        f"{point.get('rows', point.get('updates')):,}",
        top,
        *shares,
        str(point.get("incidents", "")),
    ]


def _moment(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        return f"{seconds:.0f}"
