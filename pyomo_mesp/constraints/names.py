"""The user's names for the parts of a model that are not named constraint rows.

Messages about violated or conflicting constraints use these names. x is the vector of binary
choices, a *column* is one variable, and an SOS constraint is a special ordered set.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

# The names that messages use for two rules which have no Pyomo component: the least distance
# between chosen sites, and the rule that the chosen subset must not be singular.
SPACING = "min-distance"
SINGULAR = "nonsingularity"


@dataclass(frozen=True)
class Names:
    """The names in one model. The defaults suit a ``Problem``, which is not built with Pyomo.

    Attributes:
        size: The names of the constraints that say how many variables are chosen.
        x: The name of each x that is fixed or has its own bounds, keyed by column.
        rows: For each row that was added while the model was read, the name of the component that
            needed it, such as an SOS constraint. The key is the row's number.
        switches: For each of ``Program.switches``, the name of the SOS constraint that it comes
            from.
        constants: For each constraint's name, the fixed variables that were read as constants in
            it.
        domains: The lower and upper limits of the Pyomo domain of each variable other than x, keyed
            by column. A domain with no finite limit is left out.
    """

    size: tuple[str, ...] = ("size",)
    x: Mapping[int, str] = field(default_factory=dict)
    rows: Mapping[int, str] = field(default_factory=dict)
    switches: tuple[str, ...] = ()
    constants: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    domains: Mapping[int, tuple[float, float]] = field(default_factory=dict)
