"""A sharded sketch is stored as several of one spec and one uid. The first has the sketch's own name."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sketchd.addresses import Address

if TYPE_CHECKING:
    from sketchd.store.sketches import Head

# "~" is in no user's name.
_ALL = "~all"


def shard_address(address: Address, number: int) -> Address:
    return Address(address.tenant, f"{address.name}~{number}") if number else address


def shard_addresses(address: Address, count: int) -> list[Address]:
    return [shard_address(address, number) for number in range(count)]


def gathered_address(address: Address) -> Address:
    """Under which a worker keeps the merge of the shards. Nothing is stored there."""
    return Address(address.tenant, address.name + _ALL)


def gathered_from(address: Address) -> Address | None:
    return Address(address.tenant, address.name.removesuffix(_ALL)) if address.name.endswith(_ALL) else None


def combined(heads: Sequence["Head"]) -> "Head":
    """Versions and counts add up. Whether the merge is exact, only its answers can say."""
    if len(heads) == 1:
        return heads[0]
    counts = [name for name, value in heads[0].summary.items() if type(value) is int]
    summary = {name: sum(head.summary[name] for head in heads) for name in counts}
    version, updated = sum(head.version for head in heads), max(head.updated for head in heads)
    return dataclasses.replace(heads[0], version=version, summary=summary, updated=updated)
