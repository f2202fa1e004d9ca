"""Registering ``TransformationFactory("mesp.linearize")``."""

from typing import Any

from pyomo.core.base import Transformation, TransformationFactory

from pyomo_mesp.support.errors import InvalidInputError


@TransformationFactory.register("mesp.linearize", doc="Replace each block's grey box by cuts")
class Linearize(Transformation):
    """Replace each block's grey box by linear cuts, which hold at every subset.

    The result is a relaxation that any integer solver can read. If x has values, their cuts are
    added too. So solving and applying this in turn closes the gap.
    """

    def _apply_to(self, model: Any, **options: Any) -> None:
        # The modelling layer's own import of Pyomo may be what is loading this module.
        from pyomo_mesp.modeling.linearize import linearize

        if options:
            raise InvalidInputError(f"mesp.linearize takes no option {next(iter(options))!r}.")
        linearize(model)
