"""Encoded answers, kept until their sketch changes."""

from collections import OrderedDict
from collections.abc import Hashable

import xxhash

from sketchd import metrics
from sketchd.addresses import Address
from sketchd.store.sketches import Head
from sketchd.workers.calls import Answer, Question

_ENTRY_OVERHEAD = 2048
_FROM_CACHE, _FROM_WORKER = metrics.QUERIES.labels("cache"), metrics.QUERIES.labels("worker")


def cache_key(address: Address, question: Question) -> Hashable:
    body = question.body
    sent = body and (xxhash.xxh3_128_digest(body.data), body.media_type, body.content_encoding, repr(body.options))
    asked = xxhash.xxh3_128_digest(repr((question.name, sorted(question.parameters.items()), sent)).encode())
    return address, question.media_type, asked


class AnswerCache:
    """One answer for each question; the least recently used go first."""

    def __init__(self, capacity: int) -> None:
        self.used = 0
        self._capacity = capacity
        self._answers: OrderedDict[Hashable, Answer] = OrderedDict()

    def get(self, key: Hashable, head: Head) -> Answer | None:
        """The answer, if it is as new as `head`."""
        answer = self._answers.get(key)
        if answer is None or answer.head.uid != head.uid or answer.head.version != head.version:
            return None
        self._answers.move_to_end(key)
        _FROM_CACHE.inc()
        return answer

    def put(self, key: Hashable, answer: Answer) -> None:
        _FROM_WORKER.inc()
        if stale := self._answers.pop(key, None):
            self.used -= _cost(stale)
        if _cost(answer) <= self._capacity // 4:
            self._answers[key] = answer
            self.used += _cost(answer)
        while self.used > self._capacity:
            self.used -= _cost(self._answers.popitem(last=False)[1])


def _cost(answer: Answer) -> int:
    return len(answer.content) + _ENTRY_OVERHEAD
