"""The criteria by name. The command reads this to show its help, so it imports none of them."""

from typing import NamedTuple


class Entry(NamedTuple):
    """How a criterion is made.

    Attributes:
        build: As ``runtime.load`` takes it. It takes the data, and then the options by keyword.
        block: The Pyomo block, likewise.
        data: The block's keyword for the data: ``"covariance"`` or ``"candidates"``.
        options: The keywords of both that are also flags of the command.
        on_runs: The entry that takes its place if the command is given a table of runs.
    """

    build: str
    block: str
    data: str = "covariance"
    options: tuple[str, ...] = ()
    on_runs: str = ""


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
    "variance": Entry(
        "criteria.variance.build:variance",
        "modeling.criteria:VarianceBlock",
        options=("targets",),
        on_runs="i-optimal",
    ),
    "i-optimal": Entry(
        "criteria.variance.design:i_optimal",
        "modeling.criteria:VarianceBlock",
        "candidates",
        ("targets", "prior", "repeats", "formula"),
    ),
}
