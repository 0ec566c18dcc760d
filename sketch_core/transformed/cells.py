"""The non-zero cells of a matrix, in packed blocks that never change once they are written."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sketch_core.snapshot import State, damaged
from sketch_core.transformed import packing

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

    @classmethod
    def empty(cls, count: int = 0) -> "Run":
        return cls(*packing.room_for(count))


class Block(NamedTuple):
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


_EMPTY = Block(np.zeros(packing.PADDING, np.uint8), 0, 0)


class Cells:
    """A change replaces the blocks that it touches one by one, and so takes little more memory than its result."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.rounded = False
        """Whether a cell has ever been cut to float32's precision."""
        self._adopt(blocks)

    def __iter__(self) -> Iterator[Run]:
        return (block.unpacked() for block in self._blocks)

    def copy(self) -> "Cells":
        twin = Cells(self._blocks)
        twin.rounded = self.rounded
        return twin

    def in_runs_of(self, count: int) -> Iterator[Run]:
        """Whole blocks, joined into runs of at most so many cells where they are shorter."""
        step = max(count // BLOCK_CELLS, 1)
        for start in range(0, len(self._blocks), step):
            runs = [block.unpacked() for block in self._blocks[start : start + step]]
            yield Run(*map(np.concatenate, zip(*runs, strict=True)))

    def bytes_besides(self, other: "Cells") -> int:
        """Of the blocks that it does not share with the other."""
        shared = {id(block.data) for block in other._blocks}
        return sum(block.nbytes for block in self._blocks if id(block.data) not in shared)

    def add(self, changes: Run, dither: np.uint64 = NO_DITHER) -> None:
        """With a `dither`, the cells that change are rounded."""
        writer = _Writer(dither)
        self._adopt(writer.merged(self._taken(), changes))
        self.rounded |= writer.has_rounded

    def plus(self, changes: Run) -> Iterator[Run]:
        """The cells that `add` would leave, with no change to these."""
        return (block.unpacked() for block in _Writer(NO_DITHER).merged(self._blocks[::-1], changes))

    def rewrite(self, change: Callable[[Run], Run], dither: np.uint64 = NO_DITHER) -> None:
        """Replace each block's cells by some of them, or by the same ones rounded."""
        writer = _Writer(dither)
        stack = self._taken()
        blocks = []
        while stack:
            block = stack.pop()
            blocks += writer.packed(change(block.unpacked()), block.start)
        self._adopt(blocks)
        self.rounded |= writer.has_rounded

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
        blocks = list(map(Block, (np.concatenate([piece, _EMPTY.data]) for piece in pieces), counts, starts))
        for block, end in zip(blocks, [*starts[1:], key_count], strict=False):
            if not packing.is_sound(block.data, block.cells, packing.room_for()):
                raise damaged("a block of cells is malformed")
            keys, values, histories = block.unpacked()
            is_sorted = 0 <= block.start <= keys[0] and keys[-1] < end and (np.diff(keys) > 0).all()
            if not is_sorted or not (np.abs(values) <= largest).all() or not values.all():
                raise damaged("a cell is out of order, or out of range")
            if not rounded and (histories & 1).any():
                raise damaged("a cell is marked as rounded, but the sketch is not")
        cells = cls(blocks)
        cells.rounded = rounded
        return cells

    def _adopt(self, blocks: Iterable[Block]) -> None:
        self._blocks = list(blocks)
        if self._blocks:
            self._blocks[0] = self._blocks[0]._replace(start=0)
        self.count = sum(block.cells for block in self._blocks)
        self.nbytes = sum(block.nbytes for block in self._blocks)

    def _taken(self) -> list[Block]:
        """The blocks as a stack, which alone holds them, so that each is freed once it has been replaced."""
        self._blocks.reverse()
        return self._blocks


class _Writer:
    """Makes new blocks, in one piece of scratch memory: fresh pages for each block would cost a third of the time."""

    def __init__(self, dither: np.uint64) -> None:
        self.has_rounded = False
        self._dither = dither
        self._staged = packing.room_for(0)
        self._out = np.empty(0, np.uint8)

    def merged(self, stack: list[Block], changes: Run) -> Iterator[Block]:
        """The blocks of the stack, which has the first on top, with the changes added."""
        done = 0
        while stack or done < len(changes.keys):
            block = stack.pop() if stack else _EMPTY._replace(start=int(changes.keys[done]))
            stop = int(changes.keys.searchsorted(stack[-1].start)) if stack else len(changes.keys)
            if stop <= done:
                yield block
                continue
            taken = min(stop, done + BLOCK_CELLS)
            blocks = self._merge(block, changes.part(done, taken))
            done = taken
            if done == stop:
                yield from blocks
            else:
                stack += blocks[::-1] or [_EMPTY._replace(start=block.start)]

    def packed(self, run: Run, start: int) -> list[Block]:
        return self._merge(_EMPTY._replace(start=start), run)

    def _merge(self, block: Block, changes: Run) -> list[Block]:
        """No block, if no cell is left; two, if too many are."""
        most = block.cells + len(changes.keys)
        if len(self._staged[0]) < most:
            self._staged = packing.room_for(most)
        most_bytes = len(block.data) + packing.MOST_BYTES_PER_CELL * most + packing.MOST_LONE_GROUP_BYTES
        if len(self._out) < most_bytes:
            self._out = np.empty(most_bytes, np.uint8)
        size, count, rounded = packing.merge(block.data, tuple(changes), self._dither, self._staged, self._out)
        self.has_rounded |= bool(rounded)
        merged = Block(np.concatenate([self._out[:size], _EMPTY.data]), count, block.start)
        if count <= BLOCK_CELLS:
            return [merged] if count else []
        run = merged.unpacked()
        half = count // 2
        return self.packed(run.part(0, half), block.start) + self.packed(run.part(half, count), int(run.keys[half]))
