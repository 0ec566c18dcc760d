"""Which engine each `method` names."""

from sketch_core.transformed.auto import PackedCells
from sketch_core.transformed.engine import Engine
from sketch_core.transformed.logsum import LogSum
from sketch_core.transformed.polysum import PolySum

ENGINES: dict[str, type[Engine]] = {"auto": PackedCells, "logsum": LogSum, "polysum": PolySum}
