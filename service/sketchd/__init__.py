"""The sketchd service and its client. Start with `Client`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sketchd.errors import SketchdError
from sketchd.receipts import Receipt

if TYPE_CHECKING:
    from sketchd.client import AsyncClient, AsyncRemoteOperator, AsyncRemoteSketch, Client, RemoteOperator, RemoteSketch

__version__ = "0.1.0"
__all__ = [
    "AsyncClient",
    "AsyncRemoteOperator",
    "AsyncRemoteSketch",
    "Client",
    "Receipt",
    "RemoteOperator",
    "RemoteSketch",
    "SketchdError",
]


def __getattr__(name: str) -> Any:
    # On first use, so that `sketchd --help` does not wait for NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("sketchd.client"), name)


def __dir__() -> list[str]:
    return __all__
