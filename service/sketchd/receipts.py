"""What a write gets back."""

from typing import NamedTuple

RECEIPTS_ARRAY = "receipts"
"""Where a snapshot has the receipts of its writes, if it was exported with them."""


class Receipt(NamedTuple):
    """`accepted` rows or updates are durable, as of `version` of their sketch.

    - `accepted`: how many rows or updates.
    - `version`: the sketch's, after the write.
    - `sequence`: in a stream: the producer's highest durable sequence number.
    - `repeat`: whether the write had been made before, and so changed nothing now.
    """

    accepted: int
    version: int
    sequence: int = 0
    repeat: bool = False
