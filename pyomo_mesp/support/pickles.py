"""Pickles name the module of each class, so a module that a release had must stay importable."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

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


def find_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())


class _Forwarder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = lambda name: getattr(import_module(_MOVED[module.__name__]), name)
