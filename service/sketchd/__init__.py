"""The sketchd service and its client."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchd.client import AsyncClient, Client, RemoteSketch
    from sketchd.errors import SketchdError

__version__ = "0.1.0"
__all__ = ["AsyncClient", "Client", "RemoteSketch", "SketchdError"]


def __getattr__(name: str) -> Any:
    # On first use, so that `sketchd --help` does not wait for NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("sketchd.errors" if name == "SketchdError" else "sketchd.client"), name)
