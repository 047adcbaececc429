"""Libraries that are slow to import, each of which is loaded at its first use.

Use them only inside functions and in annotations that are not evaluated, so that a
script pays for no library that it does not need.
"""

import sys
import threading
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["csgraph", "formulaic", "linalg", "optimize", "pa", "pd", "tqdm"]

# Two threads that enter a library's circular imports at once can see half a module.
_importing = threading.RLock()


class _LazyModule:
    """Stands for a module, and imports it when one of its names is read."""

    def __init__(self, name: str, *submodules: str) -> None:
        self._name, self._submodules = name, submodules
        self._module: object = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Such as doctest's and pickle's probes.
            raise AttributeError(name)
        if self._module is None:
            with _importing:
                module = import_module(self._name)
                for submodule in self._submodules:
                    import_module(f"{self._name}.{submodule}")
                self._module = module
        return getattr(self._module, name)


if TYPE_CHECKING:
    import formulaic
    import pandas as pd
    import pyarrow as pa
    import tqdm
    from scipy import linalg, optimize
    from scipy.sparse import csgraph
else:
    csgraph = _LazyModule("scipy.sparse.csgraph")
    formulaic = _LazyModule(
        "formulaic",
        *("errors", "materializers", "parser.types", "transforms"),
        "utils.stateful_transforms",
    )
    linalg = _LazyModule("scipy.linalg")
    optimize = _LazyModule("scipy.optimize")
    pa = _LazyModule("pyarrow")
    pd = _LazyModule("pandas")
    tqdm = _LazyModule("tqdm")


def if_loaded(library: str, name: str) -> Any:
    """Return a name from a library, or None if nothing has imported the library."""
    return getattr(sys.modules.get(library), name, None)


def is_instance(value: object, library: str, *classes: str) -> bool:
    """Do as `isinstance`, but import nothing: a library not loaded has no instances."""
    for name in classes:
        if (kind := if_loaded(library, name)) and isinstance(value, kind):
            return True
    return False
