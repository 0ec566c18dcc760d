"""The mark that something was erased, and that the bundled Redis's log must be rewritten to take it off the disk.

The mark is a count in Redis. The script that erases raises it, so no crash can come between the two. `upkeep` removes
it once a rewrite that began after the last rise has ended.
"""

from typing import Any

from sketchd.store.disk import Disk

# In no tenant's cluster slot, which does no harm: the bundled Redis is no cluster.
ERASURES_KEY = "sketchd:erasures"

_MARKING = """{flags}
local function erase()
{body}
end
local reply = erase()
if reply ~= 0 then
  redis.call('INCR', '{key}')
end
return reply
"""
_SETTLE = """#!lua flags=allow-oom
if redis.call('GET', KEYS[1]) == ARGV[1] then
  redis.call('DEL', KEYS[1])
end
"""


def erasing(script: str, disk: Disk) -> str:
    """A Lua script that starts with `#!lua`, made to set the mark too, unless it returns 0.

    It stays as it is for a user's own Redis, whose files are not ours to rewrite.
    """
    if not disk.is_bundled:
        return script
    flags, _, body = script.partition("\n")
    return _MARKING.format(flags=flags, body=body, key=ERASURES_KEY)


def mark(client: Any, disk: Disk) -> None:
    """Set the mark by itself, after an erasure that a script could not foresee."""
    if disk.is_bundled:
        client.incr(ERASURES_KEY)


def settle(client: Any, count: bytes) -> None:
    """Remove the mark, unless it has risen since it stood at `count`."""
    client.eval(_SETTLE, 1, ERASURES_KEY, count)
