"""What a write gets back."""

from typing import NamedTuple


class Receipt(NamedTuple):
    """`accepted` rows or updates are durable, as of `version` of their sketch."""

    accepted: int
    version: int
    sequence: int = 0
    """In a stream: the producer's highest durable sequence number."""
    repeat: bool = False
    """Whether the write had been made before, and so changed nothing now."""
