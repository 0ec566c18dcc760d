"""Several files as one table."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sketch_core.errors import quoted
from sketch_core.naming.alignment import find_names, listed
from sketchd.errors import InvalidInput
from sketchd.formats.tables.table import Table, TableRows


def like_first(table: Table, first: Table) -> Table:
    """With its columns where the first has them. One that it lacks is refused only if it is wanted."""
    if table.names and first.names and table.names != first.names:
        places = find_names(first.names, table.names)
        if extra := [table.names[at] for at in sorted(set(table.usual).difference(places))]:
            text = f"{table.name}: {listed(extra)} are left out, as {first.name} lacks them; give that file last"
            table.content.notes.say("parts", text)
    elif table.width == first.width:
        places = list(range(table.width))
    else:
        raise InvalidInput(f"has {table.width} columns, but {first.name} has {first.width}", table.name)
    if table.notation.decimal not in (None, first.notation.decimal) and not table.notation.assumed:
        cause = f"seems to have another decimal mark than {first.name}; give --decimal . or --decimal ,"
        raise InvalidInput(cause, table.name)

    def own(column: int) -> int:
        if (at := places[column]) is None:
            both = f"{first.name} has {listed(first.names)}, and this has {listed(table.names)}"
            raise InvalidInput(f"is missing; {both}", f"{table.name}, column {quoted(first.names[column])}")
        return at

    def blocks(wanted: Sequence[int], as_text: Sequence[int], kept: Sequence[int] = ()) -> Iterator[TableRows]:
        return table.blocks(list(map(own, wanted)), list(map(own, as_text)), list(map(own, kept)))

    return dataclasses.replace(first, content=table.content, blocks=blocks, can_follow=table.can_follow)


def stacked(tables: Sequence[Any], reached: Callable[[int], Any] = int) -> Table:
    def blocks(wanted: Sequence[int], as_text: Sequence[int], kept: Sequence[int] = ()) -> Iterator[TableRows]:
        for number, table in enumerate(tables):
            reached(number)
            yield from table.blocks(wanted, as_text, kept)

    return tables[0] if len(tables) == 1 else dataclasses.replace(tables[0], blocks=blocks, can_follow=False)
