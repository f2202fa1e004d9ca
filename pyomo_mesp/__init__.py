"""Constrained maximum-entropy sampling in Pyomo.

>>> import numpy as np
>>> from pyomo_mesp import Problem, solve
>>> solve(Problem(np.diag([1.0, 4.0, 3.0]), s=2)).selected
[1, 2]

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import Any

from pyomo_mesp.modeling.registration import register_with_pyomo

__version__ = "0.1.0"

# Names load on first use, so that the command's help and the workers start without Pyomo.
_HOMES = {
    "MESPError": "errors",
    "InvalidInputError": "errors",
    "SolverUnavailableError": "errors",
    "Bound": "results",
    "Cut": "results",
    "Fixing": "results",
    "Solution": "results",
    "Status": "results",
    "Problem": "api.problem",
    "bound": "api.bound",
    "heuristic": "api.solve",
    "solve": "api.solve",
    "fix_variables": "api.fix_variables",
    "sweep": "api.sweep",
    "EntropyBlock": "modeling.block",
    "LinxGreyBox": "modeling.greybox",
    "DDFactGreyBox": "modeling.greybox",
    "ComplementaryDDFactGreyBox": "modeling.greybox",
    "AugmentedGreyBox": "modeling.greybox",
    "ComplementaryAugmentedGreyBox": "modeling.greybox",
    "BQPGreyBox": "modeling.bqp",
    "read_covariance": "io.covariance",
    "covariance_from_observations": "io.observations",
    "covariance_from_coordinates": "io.kernels",
    "plot_sites": "plots",
    "plot_entropy": "plots",
    "plot_gaps": "plots",
    "plot_gap_decrease": "plots",
    "plot_scaling": "plots",
    "plot_search": "plots",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_with_pyomo()
