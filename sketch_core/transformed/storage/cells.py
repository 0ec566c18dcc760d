"""The non-zero cells of a matrix, in packed blocks that never change once they are written."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sketch_core.snapshot import State, damaged
from sketch_core.transformed.storage import packing

BLOCK_CELLS = 2**15
"""Unpacked, so many cells stay in the second-level cache, and a Python call for each block costs little."""
NO_DITHER = np.uint64(0)
_BLOCK_OVERHEAD = 200
"""About what Python takes for a block's objects."""


class Run(NamedTuple):
    """Unpacked cells, in ascending order of their keys, i·d + j."""

    keys: np.ndarray
    values: np.ndarray
    histories: np.ndarray

    def part(self, start: int, stop: int) -> "Run":
        return Run(self.keys[start:stop], self.values[start:stop], self.histories[start:stop])

    def within(self, spans: np.ndarray) -> "Run":
        """For the (m, 2) ascending starts and stops of some spans of keys."""
        chosen = places_within(self.keys, spans)
        return Run(self.keys[chosen], self.values[chosen], self.histories[chosen])

    @classmethod
    def empty(cls, count: int = 0) -> "Run":
        return cls(*packing.room_for(count))

    @classmethod
    def joined(cls, runs: Iterable["Run"]) -> "Run":
        return cls(*map(np.concatenate, zip(cls.empty(), *runs, strict=True)))


def places_within(keys: np.ndarray, spans: np.ndarray) -> np.ndarray:
    starts, stops = keys.searchsorted(spans).T
    counts = stops - starts
    return np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)


class PackedBlock(NamedTuple):
    data: np.ndarray
    cells: int
    start: int
    """The least key that belongs here. The keys up to the next block's start do."""

    def unpacked(self) -> Run:
        run = Run.empty(self.cells)
        packing.unpack(self.data, tuple(run))
        return run

    @property
    def nbytes(self) -> int:
        return len(self.data) + _BLOCK_OVERHEAD


_EMPTY = PackedBlock(np.zeros(packing.PADDING, np.uint8), 0, 0)


class Cells:
    """A change replaces the blocks that it touches one by one, and so takes little more memory than its result."""

    def __init__(self, blocks: Iterable[PackedBlock] = ()) -> None:
        self.rounded = False
        """Whether a cell has ever been cut to float32's precision."""
        self._adopt(blocks)

    def __iter__(self) -> Iterator[Run]:
        return (block.unpacked() for block in self._blocks)

    def copy(self) -> "Cells":
        twin = Cells(self._blocks)
        twin.rounded = self.rounded
        return twin

    def around(self, spans: np.ndarray) -> "Cells":
        """Only the blocks that may hold keys of these spans, as `Run.within` takes them."""
        starts = np.array([block.start for block in self._blocks], np.int64)
        # A block is touched if a span starts before the block's end, and stops after its start.
        begun = spans[:, 0].searchsorted(np.append(starts[1:], np.iinfo(np.int64).max))[: len(starts)]
        ended = spans[:, 1].searchsorted(starts, "right")
        return Cells(self._blocks[at] for at in np.flatnonzero(begun > ended))

    def bytes_besides(self, other: "Cells") -> int:
        """Of the blocks that it does not share with the other."""
        shared = {id(block.data) for block in other._blocks}
        return sum(block.nbytes for block in self._blocks if id(block.data) not in shared)

    def add(self, changes: Iterable[Run], dither: np.uint64 = NO_DITHER) -> None:
        """Each run must follow the one before. With a `dither`, the cells that change are rounded."""
        self._replace(lambda writer, stack: writer.merged(stack, changes), dither)

    def plus(self, changes: Iterable[Run]) -> Iterator[Run]:
        """The cells that `add` would leave, with no change to these."""
        return (block.unpacked() for block in _Writer(NO_DITHER).merged(self._blocks[::-1], changes))

    def keep(self, chosen: Callable[[Run], Run]) -> None:
        """Replace each block's cells by the start of the same arrays, to which `chosen` has moved some of them."""
        self._rewrite(lambda writer, block: writer.packed(chosen(block.unpacked()), block.start), NO_DITHER)

    def rekey(self, moved: Callable[[Any], Any]) -> None:
        """`moved` gives the new key for a key or for an array of them, and must keep their order."""

        def rewritten(writer: _Writer, block: PackedBlock) -> list[PackedBlock]:
            run = block.unpacked()
            run.keys[:] = moved(run.keys)
            return writer.packed(run, moved(block.start))

        # On a copy, since an interruption must not leave keys of both kinds.
        twin = self.copy()
        twin._rewrite(rewritten, NO_DITHER)
        self._adopt(twin._blocks)

    def round(self, dither: np.uint64) -> None:
        self._rewrite(lambda writer, block: writer.merge(_EMPTY._replace(start=block.start), block.unpacked()), dither)

    def state(self) -> State:
        index = np.array([(len(b.data) - packing.PADDING, b.cells, b.start) for b in self._blocks], np.int64)
        data = np.concatenate([block.data[: -packing.PADDING] for block in [_EMPTY, *self._blocks]])
        return State({"rounded": int(self.rounded)}, {"index": index.reshape(-1, 3), "data": data}, version=2)

    @classmethod
    def restore(cls, state: State, key_count: int, largest: float) -> "Cells":
        rounded = bool(state.integer("rounded", 0, 1))
        index = state.array("index", np.int64, (None, 3))
        data = state.array("data", np.uint8, (None,))
        sizes, counts, starts = index.T.tolist()
        if sum(sizes) != len(data) or min(sizes + counts, default=1) < 1 or max(counts, default=0) > BLOCK_CELLS:
            raise damaged("the blocks of cells do not agree with their index")
        pieces = np.split(data, np.cumsum(sizes, dtype=np.int64))[:-1]
        blocks = list(map(PackedBlock, (np.concatenate([piece, _EMPTY.data]) for piece in pieces), counts, starts))
        has_zeros = False
        for block, end in zip(blocks, [*starts[1:], key_count], strict=False):
            if not packing.is_sound(block.data, block.cells, packing.room_for()):
                raise damaged("a block of cells is malformed")
            keys, values, histories = block.unpacked()
            is_sorted = 0 <= block.start <= keys[0] and keys[-1] < end and (np.diff(keys) > 0).all()
            if not is_sorted or not (np.abs(values) <= largest).all():
                raise damaged("a cell is out of order, or out of range")
            if not rounded and (histories & 1).any():
                raise damaged("a cell is marked as rounded, but the sketch is not")
            has_zeros |= not values.all()
        cells = cls(blocks)
        if has_zeros:  # formats 2 and 3 may hold subnormal values that were rounded to zero
            cells = cls()
            cells.add(block.unpacked() for block in blocks)
        cells.rounded = rounded
        return cells

    def _adopt(self, blocks: Iterable[PackedBlock]) -> None:
        self._blocks = list(blocks)
        if self._blocks:
            self._blocks[0] = self._blocks[0]._replace(start=0)
        self.count = sum(block.cells for block in self._blocks)
        self.nbytes = sum(block.nbytes for block in self._blocks)

    def _rewrite(self, rewritten: Callable[["_Writer", PackedBlock], list[PackedBlock]], dither: np.uint64) -> None:
        def each(writer: _Writer, stack: list[PackedBlock]) -> Iterator[PackedBlock]:
            while stack:
                blocks = rewritten(writer, stack[-1])
                stack.pop()
                yield from blocks

        self._replace(each, dither)

    def _replace(
        self, replaced: Callable[["_Writer", list[PackedBlock]], Iterator[PackedBlock]], dither: np.uint64
    ) -> None:
        """`replaced` takes the blocks off a stack that alone holds them, so each is freed as its successor is made."""
        writer = _Writer(dither)
        stack = self._blocks[::-1]
        self._blocks = []
        try:
            self._blocks.extend(replaced(writer, stack))
        finally:  # after Ctrl-C too, the blocks are all there and in order
            self._adopt(self._blocks + [block for block in reversed(stack) if block.cells])
            self.rounded |= writer.has_rounded


class _Writer:
    """Makes new blocks, in one piece of scratch memory: fresh pages for each block would cost a third of the time."""

    def __init__(self, dither: np.uint64) -> None:
        self.has_rounded = False
        self._dither = dither
        self._staged = packing.room_for(0)
        self._out = np.empty(0, np.uint8)

    def merged(self, stack: list[PackedBlock], changes: Iterable[Run]) -> Iterator[PackedBlock]:
        """The blocks of the stack, which has the first on top, with the changes added."""
        for run in changes:
            done = 0
            while done < len(run.keys):
                block = stack[-1] if stack else _EMPTY
                stop = int(run.keys.searchsorted(stack[-2].start)) if len(stack) > 1 else len(run.keys)
                if stop > done:
                    stop = min(stop, done + BLOCK_CELLS)
                    stack[-1:] = self.merge(block, run.part(done, stop))[::-1] or [_EMPTY._replace(start=block.start)]
                    done = stop
                elif stack.pop().cells:
                    yield block
        while stack:
            if (block := stack.pop()).cells:
                yield block

    def packed(self, run: Run, start: int) -> list[PackedBlock]:
        """One block of these cells as they are, or none. They must lie in arrays from `Run.empty`."""
        count = len(run.keys)
        out = self._room_for(count)
        return [_block(out, packing.pack(out, 0, tuple(run), count, 0), count, start)] if count else []

    def merge(self, block: PackedBlock, changes: Run) -> list[PackedBlock]:
        """No block, if no cell is left; two, if too many are."""
        most = block.cells + len(changes.keys)
        if len(self._staged[0]) < most:
            self._staged = packing.room_for(most)
        out = self._room_for(most, len(block.data))
        size, count, rounded = packing.merge(block.data, tuple(changes), self._dither, self._staged, out)
        self.has_rounded |= bool(rounded)
        merged = _block(out, size, count, block.start)
        if count <= BLOCK_CELLS:
            return [merged] if count else []
        run = merged.unpacked()
        half = count // 2
        return self.packed(run.part(0, half), block.start) + self.packed(run.part(half, count), int(run.keys[half]))

    def _room_for(self, count: int, copied_bytes: int = 0) -> np.ndarray:
        most = copied_bytes + packing.MOST_BYTES_PER_CELL * count + packing.MOST_LONE_GROUP_BYTES + packing.PADDING
        if len(self._out) < most:
            self._out = np.empty(most, np.uint8)
        return self._out


def _block(out: np.ndarray, size: int, count: int, start: int) -> PackedBlock:
    return PackedBlock(out[: size + packing.PADDING].copy(), count, start)
