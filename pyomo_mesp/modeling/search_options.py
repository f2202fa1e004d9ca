"""Applying the options ``relaxation``, ``scaling`` and ``mip_solver`` to a search's settings.

These options replace the built-in search with a search on one chosen bound, or with another integer
solver. The function ``solve`` and the Pyomo plug-in both use this module.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.modeling.bound_choice import choose
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support.errors import InvalidInputError


def with_search_options(
    settings: Settings,
    instance: Instance,
    default_relaxation: Any,
    source: tuple[Any, Any] | None,
    *,
    relaxation: Any,
    scaling: Any,
    mip_solver: Any,
) -> Settings:
    """The settings with the user's own bound or integer solver. An option that is None is unset.

    Args:
        default_relaxation: The bound to search with if only a scaling is given.
        source: The Pyomo model and the ``ReadModel`` that the instance came from, if there is one.
    """
    if relaxation is not None or scaling is not None:
        relaxation = default_relaxation if relaxation is None else relaxation
        scaling = "generalized" if scaling is None else scaling
        chosen = ChosenBound.of(instance, choose(instance, relaxation, scaling))
        _check_workers_can_receive(chosen, settings)
        settings = settings._replace(chosen=chosen)
    if mip_solver is not None:
        # This imports Pyomo, which a search on a plain Problem does not otherwise need.
        from pyomo_mesp.modeling.external.search import with_mip_solver

        settings = with_mip_solver(settings, mip_solver, instance, source)
    return settings


def _check_workers_can_receive(chosen: ChosenBound, settings: Settings) -> None:
    """Refuse a bound that cannot be pickled, if it must be sent to other processes."""
    has_workers = settings.workers > 1 or settings.executor is not None
    if not has_workers or isinstance(settings.executor, ThreadPoolExecutor):
        return
    try:
        pickle.dumps(chosen)
    except Exception as error:
        raise InvalidInputError(
            f"The grey box cannot be sent to workers, as it cannot be pickled ({error}). "
            "Define its class in a module, or use one worker."
        ) from None
