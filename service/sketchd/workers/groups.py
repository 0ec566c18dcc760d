"""The writes applied since the last commit, and the receipts by which a repeat of each is recognised."""

from typing import Any

import orjson
import xxhash

from sketchd.errors import Conflict
from sketchd.model.batches import Entry
from sketchd.workers.calls import Acknowledgement, Write

# A producer's receipt keeps the digests of its last few batches, and of its first, for when it starts anew.
_RECENT_DIGESTS = 4


class Group:
    def __init__(self, version: int, receipts: dict[str, bytes]) -> None:
        self.version = version
        self.spec: dict[str, Any] | None = None
        """The new one, if a write has changed it."""
        self.new_receipts: dict[str, bytes] = {}
        self.entries: list[Entry] | None = []
        """`None` once a write has been applied that only a snapshot can store."""
        self._receipts = receipts

    def repeat_in_sequence(self, write: Write) -> Acknowledgement | None:
        """The answer to a producer's batch that it has sent before. One that leaves a gap is refused."""
        if write.producer is None:
            return None
        earlier = self._receipt(f"producer:{write.producer}")
        last = earlier.get("sequence", 0)
        if write.sequence > last + 1:
            raise Conflict(f"must be {last + 1}, the next of this producer, not {write.sequence}", "sequence")
        if write.sequence > last:
            return None
        warning = None
        if earlier.get("digests", {}).get(str(write.sequence)) not in (None, _digest_of_bytes(write)):
            warning = (
                f"batch {write.sequence} of this producer was stored before with other content, so this one and all "
                f"up to {last} were dropped; give new data a new producer id"
            )
        return Acknowledgement(0, self.version, last, repeat=True, warning=warning)

    def repeat_of_key(self, write: Write, digest: str | None) -> Acknowledgement | None:
        """A producer's batch goes by its number alone: its key is only there to be looked up."""
        if write.key is None or write.producer is not None or not (earlier := self._receipt(f"key:{write.key}")):
            return None
        if earlier["digest"] != digest:
            raise Conflict("was used before for different content; give each batch its own", "Idempotency-Key")
        return Acknowledgement(earlier["accepted"], earlier["version"], repeat=True)

    def add(self, write: Write, entry: Entry | None, accepted: int, digest: str | None) -> Acknowledgement:
        self.version += 1
        if write.key is not None:
            self._keep(f"key:{write.key}", {"accepted": accepted, "version": self.version, "digest": digest})
        if write.producer is not None:
            name = f"producer:{write.producer}"
            digests = self._receipt(name).get("digests", {}) | {str(write.sequence): _digest_of_bytes(write)}
            if write.sequence - _RECENT_DIGESTS > 1:
                digests.pop(str(write.sequence - _RECENT_DIGESTS), None)
            mark = {} if write.mark is None else {"mark": write.mark}
            self._keep(name, {"sequence": write.sequence, "digests": digests} | mark)
        if entry is None:
            self.entries = None
        elif self.entries is not None:
            self.entries.append(entry)
        return Acknowledgement(accepted, self.version, write.sequence)

    def _receipt(self, name: str) -> dict[str, Any]:
        return orjson.loads(self._receipts.get(name, b"{}"))

    def _keep(self, name: str, fields: dict[str, Any]) -> None:
        self._receipts[name] = self.new_receipts[name] = orjson.dumps(fields)


def _digest_of_bytes(write: Write) -> str:
    """Of the bytes as they came: a digest of their numbers would slow a stream by a tenth."""
    return xxhash.xxh3_64_hexdigest(write.body.data)[:8]
