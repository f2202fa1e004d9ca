"""Opening pickles that name modules which have since moved.

A pickle stores each object's class as a module and a name, and its attributes by their names. So a
class that users may have pickled can move only if its old module is listed here, and it must keep
its name and the names of its attributes. ``tests/data/stored_classes.json`` lists those classes.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that a release had, and the module that has its classes today.
_MOVED = {
    "pyomo_mesp.problem.covariance": "pyomo_mesp.covariances.dense",
    "pyomo_mesp.problem.design": "pyomo_mesp.criteria.stored",
    "pyomo_mesp.problem.information": "pyomo_mesp.criteria.stored",
    "pyomo_mesp.problem.terms": "pyomo_mesp.criteria.stored",
    "pyomo_mesp.problem.instance": "pyomo_mesp.constraints.instance",
    "pyomo_mesp.relaxations.bqp": "pyomo_mesp.bounds.bqp.relaxation",
    "pyomo_mesp.bqp": "pyomo_mesp.bounds.bqp",
    "pyomo_mesp.bqp.relaxation": "pyomo_mesp.bounds.bqp.relaxation",
    "pyomo_mesp.errors": "pyomo_mesp.support.errors",
    "pyomo_mesp.results": "pyomo_mesp.support.results",
}
# The classes of those modules that have another name today.
_RENAMED = {("pyomo_mesp.problem.terms", "Term"): "EntropyTerm"}


def find_moved_modules() -> None:
    """Make the old module names importable."""
    sys.meta_path.append(_Forwarder())


class _Forwarder:
    """An import hook that serves each old module name with a stand-in for the new module.

    The stand-in is empty, and looks up every requested name in the new module.
    """

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            current = import_module(_MOVED[module.__name__])
            return getattr(current, _RENAMED.get((module.__name__, name), name))

        module.__getattr__ = look_up  # type: ignore[method-assign]
