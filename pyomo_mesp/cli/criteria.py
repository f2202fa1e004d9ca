"""The values of ``--criterion``, and the input that each takes.

The keys are those of ``criteria/registry.py``. They are listed again here so that the command can
show its help without importing a numerical library.
"""

from typing import NamedTuple


class CriterionInput(NamedTuple):
    """What the command reads for one criterion.

    Attributes:
        data: What the main file holds: ``"covariance"``, or ``"candidates"`` for the candidate runs
            of an experimental design.
        options: The criterion's keyword arguments that are also flags of the command.
        on_runs: The criterion to use instead if the flags show that the file holds candidate runs,
            or "" if there is no such alternative.
    """

    data: str = "covariance"
    options: tuple[str, ...] = ()
    on_runs: str = ""


CRITERION_INPUTS = {
    "entropy": CriterionInput(),
    "information": CriterionInput(options=("targets",)),
    "d-optimal": CriterionInput("candidates", ("prior", "repeats", "formula", "done")),
    "variance": CriterionInput(options=("targets", "weights"), on_runs="i-optimal"),
    "i-optimal": CriterionInput("candidates", ("targets", "prior", "repeats", "formula", "done")),
}

# This further value of ``--criterion`` is "i-optimal" with the parameters as its targets.
A_OPTIMAL = "a-optimal"
