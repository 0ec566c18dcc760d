"""Which engine each `method` names."""

from typing import Any

from sketch_core.transformed.auto import CellsAndColumns
from sketch_core.transformed.logsum import LogSum
from sketch_core.transformed.polysum import PolySum

ENGINES: dict[str, Any] = {"auto": CellsAndColumns, "logsum": LogSum, "polysum": PolySum}
