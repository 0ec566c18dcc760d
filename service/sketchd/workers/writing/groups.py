"""The writes applied since the last commit, and the receipts by which a repeat of each is recognised."""

import itertools
from typing import Any

import orjson
import xxhash

from sketchd.errors import Conflict
from sketchd.model.batches import Entry
from sketchd.store.receipts import Receipts
from sketchd.workers.calls import Acknowledgement, Write
from sketchd.workers.writing import digests

# A producer's receipt keeps the digests of its last few batches, and of its first, for when it starts anew.
_RECENT_DIGESTS = 4
# Each replacement copies the receipts of those before it, so only the newest are kept.
_MOST_LASTING = 200
_NO_RECEIPTS = (
    "the snapshot has no receipts, so the sketch no longer knows which files and batches it has: "
    "any that are sent again will be added; export with receipts to avoid that"
)
_IN_DOUBT = (
    "this {} was used before the sketch was replaced by a snapshot with no receipts; what it had sent by then "
    "is in the sketch only if the snapshot has it, and then counts twice if it is sent again"
)


class Group:
    """A write and its receipt are added together, and so are committed together or not at all."""

    def __init__(self, version: int, receipts: dict[str, bytes], forgot_at: int = 0) -> None:
        self.version = version
        self.forgot_at = forgot_at
        self.spec: dict[str, Any] | None = None
        """The new one, if a write has changed it."""
        self.new_receipts: dict[str, bytes] = {}
        self.entries: list[Entry] | None = []
        """`None` once a write has been applied that only a snapshot can store."""
        self.restored: Receipts | None = None
        """Those that a replacement has put in the place of all stored receipts."""
        self.restored_bytes = 0
        """How much more they count toward the quota."""
        self.most_usage: int | None = None
        """If the writes need room: the most that the tenant may have used before them."""
        self._receipts = receipts

    def restore(self, receipts: Receipts, more_bytes: int) -> None:
        self.restored = receipts
        self.restored_bytes += more_bytes
        self.new_receipts = {}
        self._receipts = dict(receipts)

    def knows(self, write: Write) -> bool:
        return write.receipt_name in self._receipts

    def digest_of_key(self, write: Write) -> str | None:
        """Of the batch of rows or updates that was sent under it."""
        earlier = self._receipt(f"key:{write.key}")
        digest = earlier.get("digest")
        return digests.after_forgetting(digest) if earlier.get("version", 0) < self.forgot_at else digest

    def repeat_in_sequence(self, write: Write) -> Acknowledgement | None:
        """The answer to a producer's batch that it has sent before. One that leaves a gap is refused."""
        if write.producer is None:
            return None
        earlier = self._receipt(f"producer:{write.producer}")
        last = earlier.get("sequence", 0)
        if earlier.get("in_doubt"):
            if write.sequence in (1, last + 1):
                return None
            cause = "the sketch was replaced by a snapshot with no receipts, which may or may not have this batch"
            raise Conflict(f"must be {last + 1} to go on, or 1 to start anew: {cause}", "sequence")
        if write.sequence > last + 1:
            cause = f"must be {last + 1}, the next of this producer, not {write.sequence}"
            raise Conflict(f"{cause}; if the sketch has been rolled back, send again from there", "sequence")
        if write.sequence > last:
            return None
        warning = None
        stored = earlier.get("digests", {}).get(str(write.sequence))
        # Earlier releases took the digest of the whole body.
        if stored and all(stored != _digest_of_bytes(write, start) for start in {write.content_from, 0}):
            warning = (
                f"batch {write.sequence} of this producer was stored before with other content, so this one and all "
                f"up to {last} were dropped; give new data a new producer id"
            )
        return Acknowledgement(0, self.version, last, repeat=True, warning=warning)

    def repeat_of_key(self, write: Write, digest: str | None) -> Acknowledgement | None:
        """A producer's batch goes by its number alone: its key is only there to be looked up."""
        if write.key is None or write.producer is not None or not (earlier := self._receipt(f"key:{write.key}")):
            return None
        if earlier.get("in_doubt"):
            return None
        is_unchecked = write.what != "forget" and digests.UNCHECKED in (digest, earlier["digest"])
        if earlier["digest"] != digest and not is_unchecked:
            raise Conflict("was used before for different content; give each batch its own", "Idempotency-Key")
        return Acknowledgement(earlier["accepted"], earlier["version"], repeat=True)

    def add(self, write: Write, entry: Entry | None, accepted: int, digest: str | None) -> Acknowledgement:
        self.version += 1
        warning = None
        if write.receipt_name and self._receipt(write.receipt_name).get("in_doubt") and write.what != "replace":
            warning = _IN_DOUBT.format("key" if write.producer is None else "producer")
        flags = {"replaced": True} if write.what == "replace" else {}
        if write.key is not None:
            self._keep(f"key:{write.key}", {"accepted": accepted, "version": self.version, "digest": digest} | flags)
        if write.producer is not None:
            name = f"producer:{write.producer}"
            earlier = self._receipt(name).get("digests", {})
            recent = map(str, (1, *range(write.sequence - _RECENT_DIGESTS + 1, write.sequence)))
            kept = {number: earlier[number] for number in recent if number in earlier}
            kept[str(write.sequence)] = _digest_of_bytes(write, write.content_from)
            mark = {} if write.mark is None else {"mark": write.mark}
            self._keep(name, {"sequence": write.sequence, "digests": kept} | mark | flags)
        if entry is None:
            self.entries = None
        elif self.entries is not None:
            self.entries.append(entry)
        return Acknowledgement(accepted, self.version, write.sequence, warning=warning)

    def _receipt(self, name: str) -> dict[str, Any]:
        return orjson.loads(self._receipts.get(name, b"{}"))

    def _keep(self, name: str, fields: dict[str, Any]) -> None:
        self._receipts[name] = self.new_receipts[name] = orjson.dumps(fields)


def after_replacement(current: Receipts, carried: Receipts | None) -> tuple[Receipts, str | None]:
    """The receipts of a sketch once a snapshot has taken its place, and any warning for whoever put it there.

    All have the newest first. Those of commits and of replacements stand for no rows, and stay.
    If the snapshot's own are unknown, so is whether it has the rows of the others: they stay in doubt, so that a write
    that meets one is taken, and warned.
    """
    lasting: Receipts = {}
    doubted: Receipts = {}
    warning = None
    for name, text in current.items():
        if name.startswith("owner:") or (fields := orjson.loads(text)).get("replaced"):
            lasting[name] = text
        elif carried is None:
            doubted[name] = orjson.dumps(fields | {"in_doubt": True})
            warning = warning if fields.get("in_doubt") else _NO_RECEIPTS
    lasting = dict(itertools.islice(lasting.items(), _MOST_LASTING))
    return lasting | (carried or doubted) | lasting, warning


def _digest_of_bytes(write: Write, start: int) -> str:
    """Of the bytes as they came: a digest of their numbers would slow a stream by a tenth."""
    return xxhash.xxh3_64_hexdigest(memoryview(write.body.data)[start:])[:8]
