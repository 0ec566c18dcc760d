"""Encoded answers, kept until their sketch changes, or for as long as a caller's `max_age` allows."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

import xxhash

from sketchd.model.addresses import Address
from sketchd.runtime import metrics
from sketchd.store.heads import Head
from sketchd.workers.calls import Answer, Question

# About what the key and the head take beside an answer.
_ENTRY_OVERHEAD = 2048
_FROM_CACHE, _FROM_WORKER = metrics.QUERIES.labels("cache"), metrics.QUERIES.labels("worker")


class CacheKey(NamedTuple):
    address: Address
    media_type: str
    asked: bytes


def cache_key(address: Address, question: Question) -> CacheKey:
    body = question.body
    sent = body and (xxhash.xxh3_128_digest(body.data), body.media_type, body.content_encoding, repr(body.options))
    asked = xxhash.xxh3_128_digest(repr((question.name, sorted(question.parameters.items()), sent)).encode())
    return CacheKey(address, question.media_type, asked)


@dataclass(slots=True)
class _Entry:
    answer: Answer
    current_at: float
    """By the monotonic clock: it covers every write that was acknowledged before then."""


class AnswerCache:
    """One answer for each question; the least recently used go first."""

    def __init__(self, capacity: int) -> None:
        self.used = 0
        self._capacity = capacity
        self._entries: OrderedDict[CacheKey, _Entry] = OrderedDict()

    def get(self, key: CacheKey, head: Head, read_at: float, oldest: float) -> Answer | None:
        """The answer, if it is of `head`, which was read at that time; or else current as of `oldest` or later."""
        entry = self._entries.get(key)
        if entry is None or entry.answer.head.uid != head.uid:
            return None
        if entry.answer.head.identity == head.identity:
            entry.current_at = max(entry.current_at, read_at)
        elif entry.current_at < oldest or not entry.answer.head.may_stand_for(head):
            return None
        self._entries.move_to_end(key)
        _FROM_CACHE.inc()
        return entry.answer

    def put(self, key: CacheKey, answer: Answer, current_at: float) -> None:
        _FROM_WORKER.inc()
        self._drop(key)
        if answer.download is None and _cost(answer) <= self._capacity // 4:
            self._entries[key] = _Entry(answer, current_at)
            self.used += _cost(answer)
        while self.used > self._capacity:
            self._drop(next(iter(self._entries)))

    def forget(self, address: Address) -> None:
        for key in [key for key in self._entries if key.address == address]:
            self._drop(key)

    def _drop(self, key: CacheKey) -> None:
        if entry := self._entries.pop(key, None):
            self.used -= _cost(entry.answer)


def _cost(answer: Answer) -> int:
    return len(answer.content) + _ENTRY_OVERHEAD
