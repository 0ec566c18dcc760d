"""Which engine each `method` names."""

from typing import Any

from sketch_core.transformed.auto import CellsAndColumns

ENGINES: dict[str, Any] = {"auto": CellsAndColumns}
