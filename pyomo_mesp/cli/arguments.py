"""The command's parsed flags, and the groups in which they are passed on to the library.

A flag that is not given stays None, so that the library's default applies. FILE is the command's
main input file.
"""

from argparse import Namespace
from typing import Any

from pyomo_mesp.cli.criteria import A_OPTIMAL, CRITERION_INPUTS, CriterionInput

# Groups of flags, by their names in ``Arguments``. Most are also keywords of a library function.
# DIALECT says how any file is written, and TABLE how a table is laid out.
DIALECT = ("member", "sheet", "encoding", "decimal")
TABLE = ("header", "table", "columns", "label")
# The reading flags that --sites, --candidates and --holdout each have their own copy of.
OTHER_TABLE = (*DIALECT, *TABLE, "variable")
# The reading flags of a file of polygons.
REGION_FILE = ("member", "table")
# For a file that holds a covariance matrix.
MATRIX = ("repair", "nearest", "triangle")
# For readings: how to estimate their covariance, how they are laid out, and how to filter them.
ESTIMATION = ("standardize", "shrinkage", "gaps", "rank")
OBSERVATIONS = (*ESTIMATION, "missing", "long", "transpose")
PREPROCESSING = ("where", "every", "no_missing", "replace", "marks", "match_labels")
TRANSFORMS = ("log", "season")
# The parameters of a covariance function.
KERNEL = ("kernel", "length_scale", "nu", "variance")
# The choice of a bound.
BOUNDING = ("relaxation", "scaling", "solver", "method")
# The flags of solve that replace its built-in search or bounds.
SEARCH_OVERRIDES = ("mip_solver", "relaxation", "scaling")
# The flags of solve's exact search. "progress" must stay last, as it alone goes with --heuristic.
SEARCH = (
    *SEARCH_OVERRIDES,
    "gap",
    "node_limit",
    "memory_limit",
    "workers",
    "checkpoint",
    "checkpoint_interval",
    "tee",
    "progress",
)


class Arguments(Namespace):
    """The parsed flags. A flag that was not given, or that this command lacks, reads as None.

    Attributes:
        files: FILE, followed by any further files of readings.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return None

    def __init__(self, parsed: Namespace) -> None:
        super().__init__(**vars(parsed))
        self.files = [self.file, *self.more] if self.file else []

    @property
    def criterion_name(self) -> str:
        """The criterion to build. It is that of ``--criterion``, and by default "entropy".

        "a-optimal" becomes "i-optimal". So does "variance" if a flag shows that FILE holds a
        design's candidate runs.
        """
        name = "i-optimal" if self.criterion == A_OPTIMAL else self.criterion or "entropy"
        on_runs = CRITERION_INPUTS[name].on_runs
        has_runs = self.given("runs", "prior", "repeats", "formula", "done")
        return on_runs if on_runs and has_runs else name

    @property
    def criterion_input(self) -> CriterionInput:
        """What FILE must hold for the criterion, and which flags are the criterion's options."""
        return CRITERION_INPUTS[self.criterion_name]

    @property
    def adds_stations(self) -> bool:
        """Whether the command changes an existing network, by adding or closing stations."""
        return bool(self.given("candidates", "grid", "close"))

    def given(self, *names: str, prefix: str = "") -> dict[str, Any]:
        """Those of the named flags that were given, as a dictionary of keyword arguments.

        With a ``prefix`` such as "sites_", the value of ``--sites-sheet`` is returned under
        "sheet".
        """
        found = {name: getattr(self, prefix + name) for name in names}
        return {name: value for name, value in found.items() if value is not None}
