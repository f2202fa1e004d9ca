"""Adding grey boxes to a Pyomo block, with the equalities that tie them to x and to its value.

A *grey box* is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a
relaxation. x is the block's choices, and its *value* is the variable for its criterion, such as
``entropy``. A *row* is a constraint. A block may have several grey boxes, whose outputs add up to
its value. Its sub-block ``link`` holds the equalities.
"""

from collections.abc import Iterator
from itertools import chain, count
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock


def box_names() -> Iterator[tuple[str, str]]:
    """Yield pairs without end: the name of a grey box, and that of the rows that tie it to x.

    The second box's names always end in ``_unchosen``, because for mutual information that box
    bounds the entropy of the unchosen variables.
    """
    for suffix in chain(("", "_unchosen"), (f"_{k}" for k in count(3))):
        yield f"greybox{suffix}", f"inputs{suffix}"


def attach(block: Any, models: list[Any], x: list[Any], output: str = "entropy") -> None:
    """Add a grey box to the block for each model, with the equalities in ``link``.

    Each model is an ``ExternalGreyBoxModel`` with an input for each x, and ``link`` must exist
    already. The equalities make each box's inputs equal x, and the variable named ``output`` equal
    the sum of the boxes' outputs. A box cannot take x itself as its inputs, because x may be fixed
    and PyNumero refuses fixed inputs.
    """
    outputs = []
    for model, (name, rows) in zip(models, box_names(), strict=False):
        box = ExternalGreyBoxBlock()
        block.add_component(name, box)
        box.set_external_model(model)
        ties = pyo.Constraint(range(len(x)))
        block.link.add_component(rows, ties)
        for i, box_input in enumerate(box.inputs.values()):
            ties[i] = box_input == x[i]
        outputs += box.outputs.values()
    block.link.output = pyo.Constraint(expr=block.component(output) == sum(outputs[1:], outputs[0]))
