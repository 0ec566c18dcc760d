"""What the readers have left out or reinterpreted, each in one line that names the option which overrides it."""

from collections.abc import Callable, Iterator
from typing import Any


class Notes:
    """Each topic is said once, however many files and passes there are."""

    def __init__(self, listener: Callable[[str], Any] = str) -> None:
        self._said: dict[str, str] = {}
        self._listener = listener
        self.date_format: str | None = None
        """As the last file spelled its dates, for a next one that may have the day or the month first."""

    def say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said[topic] = text
            self._listener(text)

    def __iter__(self) -> Iterator[str]:
        return iter(self._said.values())


def counted(count: int, noun: str) -> str:
    """As the subject of a sentence, with its verb: "1 row is", "2 rows are"."""
    return f"1 {noun} is" if count == 1 else f"{count:,} {noun}s are"
