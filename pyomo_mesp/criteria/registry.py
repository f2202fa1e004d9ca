"""The criteria by name. The command reads this to show its help, so it imports none of them."""

from typing import NamedTuple


class Entry(NamedTuple):
    """How a criterion is made.

    Attributes:
        build: As ``runtime.load`` takes it. It takes the data, and then the options by keyword.
        block: The Pyomo block, likewise.
        data: The block's keyword for the data: ``"covariance"`` or ``"candidates"``.
        options: The keywords of both that are also flags of the command.
    """

    build: str
    block: str
    data: str = "covariance"
    options: tuple[str, ...] = ()


CRITERIA = {
    "entropy": Entry("criteria.entropy.criterion:Entropy", "modeling.block:EntropyBlock"),
    "information": Entry(
        "criteria.information.criterion:information",
        "modeling.criteria:InformationBlock",
        options=("targets",),
    ),
    "d-optimal": Entry(
        "criteria.design.runs:d_optimal",
        "modeling.criteria:DOptimalBlock",
        "candidates",
        ("prior", "repeats", "formula"),
    ),
}
