"""The protocol that every bound follows: given a request, it returns a certified cut."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Repeats,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.relaxations.base import Probe, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut

SCALINGS = ("none", "ordinary", "generalized", "double")
# Any other name of a solver is one of Pyomo's.
OWN_SOLVERS = ("auto", "newton", "cyipopt", "slsqp", "trust-constr", "scs")
# The dense bounds hold about twenty matrices of this order.
MAX_DENSE_ORDER = 6000


class ScaledRelaxation(NamedTuple):
    """A relaxation, and its scaling: "fixed" at psi, or "ordinary" or "generalized" from psi."""

    relaxation: Relaxation
    scaling: str
    psi: Array


def restarted(parts: Sequence[ScaledRelaxation], psi: Array) -> list[ScaledRelaxation]:
    """The parts, those that tune their scaling starting from their share of this joined one."""
    scales = np.split(psi, np.cumsum([len(part.psi) for part in parts])[:-1])
    pairs = zip(parts, scales, strict=True)
    return [part if part.scaling == "fixed" else part._replace(psi=new) for part, new in pairs]


@dataclass(frozen=True, eq=False)
class Certificate:
    """A certified bound on the maximised objective, linear terms included.

    Attributes:
        bound: The maximum of ``cut`` over the region; -inf if the region is empty.
        value: The relaxation's objective at ``z``, which estimates its maximum from below.
        cut: Valid for every subset of size s.
        z: The solution, x first.
        psi: The log-scaling at which the cut was taken.
        converged: Whether the tolerance was met.
        weights: For a mix, the weight of each part.
        names: The parts, if the optimiser chose them.
    """

    bound: float
    value: float
    cut: Cut
    z: Array
    psi: Array
    converged: bool
    weights: tuple[float, ...] = (1.0,)
    names: tuple[str, ...] = ()


# Hears the best certificate so far, so that Ctrl-C loses nothing.
Report = Callable[[Certificate], None]


@dataclass(frozen=True)
class Request:
    """One bound to compute on a linear region that is not empty.

    Attributes:
        scaling: A name, or the log-scaling to hold.
        start: A z at which every relaxation is defined.
        solver: What the method's ``configure`` gave. None is its default.
        warm: An earlier certificate of the same method on a similar problem.
    """

    criterion: Criterion
    region: Region
    scaling: str | Array
    start: Array
    limits: Limits
    report: Report = lambda _: None
    solver: Any = None
    warm: Certificate | None = None


@dataclass(frozen=True)
class SolverChoice(ABC):
    """The ``solver`` and the ``method`` that a user gave to ``bound``.

    The bounds do not import Pyomo. So the modelling layer supplies a subclass, which builds the
    solvers that work through Pyomo.
    """

    solver: Any
    method: str

    @abstractmethod
    def for_relaxation(self) -> Any:
        """cyipopt or the Pyomo solver, as a ``Solver`` of ``bounds/solvers/base.py``."""

    @abstractmethod
    def for_bqp(self) -> type:
        """The class that solves the BQP relaxation with cyipopt."""


class BoundMethod(ABC):
    """A way to bound a criterion. Only ``name`` and ``certify`` have no default.

    Attributes:
        scalings: Those that it takes, with "vector" for one that is held fixed.
        solvers: The names that it takes, with "object" for any Pyomo solver.
        greybox: The relaxation whose grey box a Pyomo block holds for it.
        node_solver: What bounds a node of the tree with it: a key of ``search.nodes.choice``.
        head_start: The tree prefers it to another bound unless its gap is this much wider.
        inverts: Whether it needs the inverse of the covariance.
        general: Whether it takes any criterion, and not only the entropy of one matrix.
        counts: Whether it must know how many each term chooses.
        stateful: Whether threads must take turns with it.
        whole_problem: Whether it is a given function of all of one block's x. A node then holds
            its fixed variables by their bounds, and does not take them out of the criterion.
    """

    name: str
    scalings: tuple[str, ...] = (*SCALINGS[:3], "vector")
    solvers: tuple[str, ...] = ("auto",)
    greybox = "linx"
    node_solver = "cuts"
    head_start = 1.0
    inverts = stateful = general = counts = whole_problem = False

    @abstractmethod
    def certify(self, request: Request) -> Certificate:
        """The best cut that the limits allow, valid despite rounding. Or ``DomainError``."""

    def probe(self, request: Request, deep: bool) -> tuple[Certificate, Probe | None]:
        """For fixing: a quick certificate and, if ``deep``, any sharper cuts for the children."""
        return self.certify(request), None

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation | None:
        """Its concave function of x, if it has one. Without, it joins a mix through its cuts."""
        return None

    def rough(self, request: Request) -> Certificate:
        """A quick certificate, whose x is all that matters."""
        return self.probe(request, False)[0]

    def competes(self, criterion: Criterion, free: int) -> bool:
        """Whether ``"best"``, fixing and the tree should try it, though no criterion names it."""
        return False

    def pays(self, request: Request) -> bool:
        """Whether ``"best"`` and fixing should try it last, though it does not compete.

        ``request.start`` is then the competitors' solution, if there is one.
        """
        return False

    def children(self, request: Request, target: float) -> Array:
        """If it ``pays``: rows of bounds with each x out and in, for subsets above the target."""
        return np.full((2, request.region.n), np.inf)

    @property
    def names(self) -> list[str]:
        """One for each weight and each scaling vector in its certificates."""
        return [self.name]

    def configure(self, choice: SolverChoice) -> Any:
        """Refuse a solver that this bound cannot use. Returns the value for ``Request.solver``."""
        solver = choice.solver
        from_pyomo = not (isinstance(solver, str) and solver in OWN_SOLVERS)
        if ("object" if from_pyomo else solver) not in self.solvers:
            named = [name for name in self.solvers if name != "object"]
            raise InvalidInputError(
                f"{self.name!r} cannot use solver={solver!r}. Use solver={named[0]!r}, or choose "
                f"from {', '.join(named)}."
            )
        return None

    def check(self, criterion: Criterion) -> None:
        """Refuse a criterion to which it does not apply."""
        if not (self.general or isinstance(criterion, MatrixEntropy)):
            cause = "is only for one EntropyBlock of a fixed size"
        elif self.counts and not BoundAdvice.of(criterion).counted:
            cause = "needs every block to have a fixed size"
        elif self.inverts and (singularity := BoundAdvice.of(criterion).singularity()):
            raise InvalidInputError(
                f"{self.name!r} needs the inverse of the covariance, which is {singularity}. Use "
                f"{self.name.removesuffix('-comp')!r} or 'linx'."
            )
        else:
            return
        raise InvalidInputError(f"{self.name!r} {cause}. Use 'linx' or 'cluster'.")

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        """Refuse a problem that is too large."""
        check_order(criterion, s, sparse=False)

    def caveat(self, criterion: Criterion, s: int) -> str:
        """Why its cuts are not certified for this problem, if they are not."""
        return ""

    def remark(self) -> str:
        """Anything else that its results must say."""
        return ""


def check_order(criterion: Criterion, s: int, sparse: bool) -> None:
    """Refuse a size that needs too much memory. ``sparse``: a working set can be used."""
    n = criterion.n
    most = MAX_DENSE_ORDER
    if n <= most or (sparse and BoundAdvice.of(criterion).pricer is not None and 4 * s < most):
        return
    if BoundAdvice.of(criterion).pricer is None:
        slacks = n - len(criterion.labels)
        size = f"n = {n - slacks:,}" + f" with {slacks + 1:,} sizes to choose from" * (slacks > 0)
        other = "a narrower range" if n - slacks < most else "thin out the candidates"
        advice = f"Give one size, or {other}." if slacks else "Thin out the candidates."
        raise InvalidInputError(
            f"{size} is too large: only one EntropyBlock of a fixed size, or one DOptimalBlock "
            f"or VarianceBlock, goes beyond {most:,}. {advice}"
        )
    other = f"Use relaxation={BoundAdvice.of(criterion).rough_bound!r} with the default solver"
    counted = "" if Repeats.of(criterion).copies is None else ", which counts each repeat,"
    raise InvalidInputError(
        f"n = {n:,}{counted} with s = {s:,} is too large for this method. "
        + (f"{other}." if 4 * s < most else f"Above n = {most:,}, keep s below {most // 4:,}.")
    )
