"""Which engine each `method` names."""

from sketch_core.transformed.engines.engine import CellEngine
from sketch_core.transformed.engines.logsum import LogSum
from sketch_core.transformed.engines.packed_cells import PackedCells
from sketch_core.transformed.engines.polysum import PolySum

ENGINES: dict[str, type[CellEngine]] = {"auto": PackedCells, "logsum": LogSum, "polysum": PolySum}
