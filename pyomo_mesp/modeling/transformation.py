"""Registering ``TransformationFactory("mesp.linearize")``.

The transformation replaces each block's *grey box*, which is its relaxation as a Python function,
by *cuts*. Those are linear inequalities between the block's value and its choices x.
"""

from typing import Any

from pyomo.core.base import Transformation, TransformationFactory

from pyomo_mesp.support.errors import InvalidInputError


@TransformationFactory.register("mesp.linearize", doc="Replace each block's grey box by cuts")
class Linearize(Transformation):
    """Replace each block's grey box by linear cuts, which hold at every subset.

    The grey box is the external function that bounds a block's value, such as an entropy, in terms
    of the binary choices x. With cuts in its place, the model is a relaxation that any integer
    solver can read. If x has values, the cuts at those values are added too. So solving the model
    and applying this transformation in turn closes the gap.
    """

    def _apply_to(self, model: Any, **options: Any) -> None:
        # Imported late to avoid a cycle: this module is loaded when Pyomo is first imported, which
        # may happen in the middle of importing the module below.
        from pyomo_mesp.modeling.linearize import linearize

        if options:
            raise InvalidInputError(f"mesp.linearize takes no option {next(iter(options))!r}.")
        linearize(model)
