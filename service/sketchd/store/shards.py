"""A sharded sketch is stored as several of one spec and one uid. The first has the sketch's own name."""

import dataclasses
from collections.abc import Sequence

import xxhash

from sketchd.model.addresses import Address
from sketchd.store.heads import Head

# "~" is in no user's name.
_ALL = "~all"
_COUNTS = "rows", "updates", "bytes"


def shard_address(address: Address, number: int) -> Address:
    return Address(address.tenant, f"{address.name}~{number}") if number else address


def shard_addresses(address: Address, count: int) -> list[Address]:
    return [shard_address(address, number) for number in range(count)]


def whole_address(shard: Address) -> Address:
    return Address(shard.tenant, shard.name.partition("~")[0])


def gathered_address(address: Address) -> Address:
    """Under which a worker keeps the merge of the shards. Nothing is stored there."""
    return Address(address.tenant, address.name + _ALL)


def live_address(gathered: Address) -> Address:
    """Under which it keeps a second merge, for the queries that must be quick after every write."""
    return Address(gathered.tenant, gathered.name + "~live")


def gathered_from(address: Address) -> Address | None:
    return Address(address.tenant, address.name.removesuffix(_ALL)) if address.name.endswith(_ALL) else None


def combined(heads: Sequence[Head]) -> Head:
    """Versions and counts add up. The merge is no better than its worst shard; whether it is exact, its answers say."""
    if len(heads) == 1:
        return heads[0]
    summary = {name: sum(head.summary[name] for head in heads) for name in _COUNTS if name in heads[0].summary}
    if inexact := [head.summary for head in heads if head.summary.get("exact") is False]:
        worst = max(inexact, key=lambda shard: shard.get("relative_error", -1))
        summary = worst | summary
    if "shape" in heads[0].summary:  # of an open sketch, whose merge has at least so many names
        summary["shape"] = [max(head.summary["shape"][axis] for head in heads) for axis in (0, 1)]
    if "roles" in heads[0].summary:
        summary["roles"] = heads[0].summary["roles"]
    version = sum(head.version for head in heads)
    updated = max(head.updated for head in heads)
    token = xxhash.xxh3_64_hexdigest(" ".join(head.token for head in heads).encode())
    forgot_at = sum(head.forgot_at for head in heads)
    return dataclasses.replace(
        heads[0], version=version, summary=summary, updated=updated, token=token, forgot_at=forgot_at
    )
