"""On PYTHONPATH, this adds the line that a new kind adds to the registry, in every process."""

from sketch_core.registry import KINDS

KINDS["toy"] = "toy_kind:ColumnEnergies"
