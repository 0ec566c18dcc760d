"""Matching an input's names with a sketch's. Every named input comes through here: files, frames and single rows."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sketch_core.errors import SketchError, quoted

UPDATE_FIELDS = ("i", "j", "delta")
_LISTED_CHARACTERS = 200


class Order(NamedTuple):
    positions: list[int] | None = None
    """Where each of the sketch's lines is in the input. `None` if the input is to be taken as it stands."""
    warning: str | None = None


def folded(name: str) -> str:
    """Without what people do not mean as a difference: case, spaces, Unicode form, and a comment's mark."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("#")


def find_names(wanted: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Where each name stands: exactly, or else folded, if that leaves no doubt."""
    places = {name: at for at, name in enumerate(among)}
    found = [places.get(name) for name in wanted]
    if None not in found:
        return found
    taken = set(found)
    spare = [(folded(name), at) for at, name in enumerate(among) if at not in taken]
    sought = {number: folded(wanted[number]) for number, at in enumerate(found) if at is None}
    offers = Counter(key for key, _ in spare)
    demands = Counter(sought.values())
    places = dict(spare)
    for number, key in sought.items():
        if offers[key] == demands[key] == 1:
            found[number] = places[key]
    return found


def order_by_name(given: Sequence[str], known: Sequence[str], *, strict: bool, line: str = "column") -> Order:
    """How to put lines with the `given` names in the order of the `known` ones.

    Names that do not all match are refused if `strict`. Otherwise the input stays as it stands, with a warning, unless
    that would put a known name in another's place.
    """
    if not given or not known or tuple(given) == tuple(known):
        return Order()
    found = find_names(known, given)
    if None not in found and len(given) == len(known):
        return Order([at for at in found if at is not None])
    both = f"the sketch has {listed(known)}, and this has {listed(given)}"
    if not strict and all(at in (None, own) for own, at in enumerate(found)):
        return Order(warning=f"the {line}s are taken in the order given, since their names differ: {both}")
    if None in found:
        raise SketchError(f"is missing; {both}", f"{line} {quoted(known[found.index(None)])}")
    extra = given[min(set(range(len(given))).difference(found))]
    raise SketchError(f"is not one of the sketch's; {both}", f"{line} {quoted(extra)}")


def order_of_triples(given: Sequence[str], roles: Sequence[str]) -> Order:
    """Which columns hold i, j and perhaps delta. `roles` are what the sketch's first table called them."""
    for known in (roles, UPDATE_FIELDS):
        found = find_names(known, given)
        if known and None not in found:
            return Order([at for at in found if at is not None])
    if not given or not roles:
        return Order()
    found = find_names(roles, given)
    if None not in found[:2] and len(given) in (2, 3):  # only the amount has another name, or is left out
        ids = [at for at in found[:2] if at is not None]
        return Order(ids + [at for at in range(len(given)) if at not in ids])
    return order_by_name(given, roles, strict=False)


def listed(names: Sequence[str]) -> str:
    return quoted(list(names[:_LISTED_CHARACTERS]), _LISTED_CHARACTERS)
