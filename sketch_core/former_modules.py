"""Modules that have moved or gone, but that old pickles or an old manual name. Importing one makes a stand-in."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "compiled": "jit.compiled",
    "covariance.fitted": "sklearn_attributes",
}
# Pickles of snapshot format 1 hold these modules' objects, of which each kind's `format1` reads only the attributes.
_GONE = {
    "covariance": "auto baselines centring classic exact fast pending segment sparse spectrum timeline",
    "transformed": "auto logsum margins polysum table",
}


class Attributes:
    """Stands for any class of a module that has gone."""


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        kind, _, module = inner.partition(".")
        is_former = package == __package__ and (inner in _MOVED or module in _GONE.get(kind, "").split())
        return ModuleSpec(name, self) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        moved = _MOVED.get(module.__name__.partition(".")[2])

        def member(name: str) -> Any:
            if name.startswith("__") or not (moved or name[0].isupper()):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(import_module(f"{__package__}.{moved}"), name) if moved else Attributes

        vars(module)["__getattr__"] = member


def install() -> None:
    sys.meta_path.append(_Finder())
