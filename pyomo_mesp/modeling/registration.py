"""Registering the solver and the transformation, whichever of Pyomo and this package loads first.

This module does not import Pyomo, since that would add a second to the start of the command line
and of every worker process.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Registration happens once this module has been imported.
_TRIGGER = "pyomo.environ"


def register_with_pyomo() -> None:
    """Register now if Pyomo is loaded, and otherwise as soon as it is."""
    if _TRIGGER in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _RegisterAfterImport())


def _register() -> None:
    """Import the two modules that register themselves with Pyomo's factories."""
    import_module("pyomo_mesp.modeling.plugin")
    import_module("pyomo_mesp.modeling.transformation")


class _RegisterAfterImport:
    """An import hook that registers the solver as soon as Pyomo has loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _TRIGGER else None
        if spec is not None and (loader := spec.loader) is not None:
            load = loader.exec_module

            def load_then_register(module: ModuleType) -> None:
                load(module)
                _register()

            loader.exec_module = load_then_register  # type: ignore[method-assign]
        return spec
