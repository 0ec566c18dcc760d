"""Small, mergeable sketches of matrices too big or too fast to store, each with how wrong it can be."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sketch_core import former_modules
from sketch_core.base import Sketch
from sketch_core.errors import LimitError, SketchError, SketchWarning, SnapshotError
from sketch_core.labels import Labels
from sketch_core.registry import KINDS, create, from_bytes, parse_spec
from sketch_core.results import Alarms, Estimate, Factors, Incidents, Ranking, Rankings, Regression, Scores

if TYPE_CHECKING:
    from sketch_core.covariance import FrequentDirections
    from sketch_core.learned import LearnedSketch, Solution, learn_sketch
    from sketch_core.linear import LinearSketch
    from sketch_core.transformed import TransformedSketch

former_modules.install()

# The families load SciPy's solvers and numba, which a client that only needs the result types should not wait for.
_FAMILY_OF = {
    "FrequentDirections": "covariance",
    "TransformedSketch": "transformed",
    "LinearSketch": "linear",
    "LearnedSketch": "learned",
    "Solution": "learned",
    "learn_sketch": "learned",
}

__all__ = [
    "KINDS",
    "Alarms",
    "Estimate",
    "Factors",
    "FrequentDirections",
    "Incidents",
    "Labels",
    "LearnedSketch",
    "LimitError",
    "LinearSketch",
    "Ranking",
    "Rankings",
    "Regression",
    "Scores",
    "Sketch",
    "SketchError",
    "SketchWarning",
    "SnapshotError",
    "Solution",
    "TransformedSketch",
    "create",
    "from_bytes",
    "learn_sketch",
    "parse_spec",
]


def __getattr__(name: str) -> Any:
    if name not in _FAMILY_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_FAMILY_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
