"""The interface of every bound: given a ``Request``, a ``BoundMethod`` returns a ``Certificate``.

The problem is to choose s of n variables to maximise a criterion, and x is the subset's 0-1 vector.
z is x followed by the model's other variables, and a ``Region`` is a set of linear constraints on
z. A *cut* is a linear function of x that is at least the criterion at every subset of size s. It is
*certified* if that holds despite rounding.

Many relaxations have a *scaling*, a positive vector that is tuned to tighten the bound. psi is its
logarithm. An "ordinary" scaling has equal entries, and a "generalized" one has an entry for each
variable. A *mix* is a weighted average of several bounds, which are its *parts*. *Fixing* is
proving from bounds that a variable must be 0 or 1, and the *tree* is branch and bound. A *grey box*
is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a relaxation. A
*working set* is a small part of the variables, on which a large problem's relaxation is solved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.problem.capabilities import BoundAdvice, Repeats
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


class CertificateParams:
    """The limit on the size of a computation with dense matrices.

    Attributes:
        max_dense_order: The largest n for a dense bound, which holds about twenty n by n matrices.
            It also limits working sets, a grey box's Hessian, the candidates and targets of the
            information, and the free variables of several exact methods.
    """

    max_dense_order = 6000


SCALINGS = ("none", "ordinary", "generalized", "double")
# The solvers that this package drives itself. Any other name is taken to be a Pyomo solver's.
OWN_SOLVERS = ("auto", "newton", "cyipopt", "slsqp", "trust-constr", "scs")


class ScaledRelaxation(NamedTuple):
    """A relaxation, together with how its scaling is to be tuned.

    Attributes:
        scaling: "fixed" to keep psi as it is, or else the kind of scaling to optimise over, which
            is "ordinary" or "generalized".
        psi: The log-scaling to keep, or to start the optimisation from.
    """

    relaxation: Relaxation
    scaling: str
    psi: Array


def restarted(parts: Sequence[ScaledRelaxation], psi: Array) -> list[ScaledRelaxation]:
    """Return the parts with new starting scalings, which are taken from ``psi``.

    ``psi`` is the concatenation of a log-scaling for each part. A part whose scaling is fixed is
    returned unchanged.
    """
    scales = np.split(psi, np.cumsum([len(part.psi) for part in parts])[:-1])
    pairs = zip(parts, scales, strict=True)
    return [part if part.scaling == "fixed" else part._replace(psi=new) for part, new in pairs]


@dataclass(frozen=True, eq=False)
class Certificate:
    """A certified bound on the maximised objective, which is the criterion plus any linear terms.

    Attributes:
        bound: The maximum of the objective over the region, with ``cut`` in place of the criterion.
            It is -inf if the region is empty.
        value: The relaxation's objective at ``z``, which estimates its maximum from below.
        cut: An upper bound on the criterion at every subset of size s.
        z: The solution of the relaxation.
        psi: The log-scaling at which the cut was taken.
        converged: Whether the solver met its tolerance.
        weights: For a mix, the weight of each part.
        names: The names of the bounds that were used, if the optimiser chose them and not the user.
    """

    bound: float
    value: float
    cut: Cut
    z: Array
    psi: Array
    converged: bool
    weights: tuple[float, ...] = (1.0,)
    names: tuple[str, ...] = ()


# A callback that receives the best certificate so far, so that Ctrl-C does not lose it.
Report = Callable[[Certificate], None]


@dataclass(frozen=True)
class Request:
    """The inputs for computing one bound over a region that is not empty.

    Attributes:
        scaling: One of ``SCALINGS``, or a log-scaling to keep fixed.
        start: A z at which every relaxation is defined.
        solver: What ``BoundMethod.configure`` returned. None selects the method's default solver.
        warm: A certificate of the same method on a similar problem, to use as a warm start.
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
    """A way to bound a criterion. A subclass must supply only ``name`` and ``certify``.

    Attributes:
        scalings: The scalings that the method accepts. "vector" stands for a fixed one that the
            user gives.
        solvers: The names of the solvers that it accepts. "object" stands for any Pyomo solver.
        greybox: The relaxation that a Pyomo block puts in its grey box when this bound is chosen.
        node_solver: How the tree computes this bound at a node, as a key of ``NODE_SOLVERS`` in
            ``methods/tree/nodes/choice.py``.
        head_start: When the tree picks the bound with the smallest gap, it first divides this
            bound's gap by this number. So a number above 1 favours this bound.
        inverts: Whether it needs the inverse of the covariance.
        general: Whether it takes any criterion, and not only the entropy of one matrix.
        counts: Whether it must know how many variables each term of a sum of criteria chooses.
        stateful: Whether it keeps state between calls, so that only one thread may use it at a
            time.
        whole_problem: Whether it is a given function of all of x, such as a user's grey box. A node
            then fixes variables by their bounds, and does not remove them from the criterion.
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
        """Return the best certificate that the request's limits allow, or raise ``DomainError``."""

    def probe(self, request: Request, deep: bool) -> tuple[Certificate, Probe | None]:
        """Compute a quick certificate for fixing variables.

        Returns the certificate and a ``Probe``, which has sharper cuts for the subsets that
        contain, or leave out, each variable. The probe is None if ``deep`` is False or the method
        has no such cuts.
        """
        return self.certify(request), None

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation | None:
        """Return the concave function of x behind this bound, with its starting scaling.

        Returns None if the bound has no such function. A mix then uses the bound's cuts instead.
        ``alone`` is False if the function will be one part of a mix.
        """
        return None

    def rough(self, request: Request) -> Certificate:
        """A quick certificate, for a caller that wants a fractional x and not a tight bound."""
        return self.probe(request, False)[0]

    def competes(self, criterion: Criterion, free: int) -> bool:
        """Whether to try this bound even though the criterion does not list it as a competitor.

        The *competitors* are the bounds that ``relaxation="best"``, fixing and the tree try and
        compare. ``free`` is the number of undecided variables.
        """
        return False

    def pays(self, request: Request) -> bool:
        """Whether this bound is worth its cost as a last attempt, after the usual bounds.

        ``relaxation="best"`` asks this of a bound that is not among its competitors, whose solution
        is then ``request.start``. Fixing asks it once the usual bounds fix nothing more.
        """
        return False

    def children(self, request: Request, target: float) -> Array:
        """Bound the two subproblems in which each variable is fixed to 0 and to 1.

        Returns a 2 by n array, whose entry (v, i) is the bound with x_i = v. The bounds need hold
        only for subsets whose objective exceeds ``target``. Fixing calls this if ``pays`` is true.
        """
        return np.full((2, request.region.n), np.inf)

    @property
    def names(self) -> list[str]:
        """The names of the bound's parts. Its certificates have a weight and a psi for each."""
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
        """Raise ``InvalidInputError`` if this bound does not apply to the criterion."""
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
        """Raise ``InvalidInputError`` if the problem is too large for this bound."""
        check_order(criterion, s, sparse=False)

    def caveat(self, criterion: Criterion, s: int) -> str:
        """A sentence on why this bound's cuts are not certified here, or "" if they are."""
        return ""

    def remark(self) -> str:
        """Any further sentence for the message of a result that used this bound, or ""."""
        return ""


def fits_working_set(n: int, s: int) -> bool:
    """Whether a dense Newton system can hold all n variables, or else a working set of 4 s."""
    return n <= CertificateParams.max_dense_order or 4 * s < CertificateParams.max_dense_order


def check_order(criterion: Criterion, s: int, sparse: bool) -> None:
    """Raise ``InvalidInputError`` if a bound on this problem would need too much memory.

    ``sparse`` says that the bound can be solved on a small working set of the variables. It then
    has no limit on n, provided that the criterion has a pricer for the other variables and s is
    small enough.
    """
    n = criterion.n
    most = CertificateParams.max_dense_order
    if n <= most or (sparse and BoundAdvice.of(criterion).pricer and fits_working_set(n, s)):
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
