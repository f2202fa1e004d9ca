"""The table of bound methods by name, and the choice of which to try on a criterion.

A *smooth* bound is the maximum of a concave relaxation. A name that ends in "-comp" is a bound's
complement, which applies it to the inverse covariance and the variables left out.
"""

from pyomo_mesp.bounds.baselines import NLPBound, SpectralBound
from pyomo_mesp.bounds.bqp.bound import BQPBound
from pyomo_mesp.bounds.cluster.bound import ClusterBound
from pyomo_mesp.bounds.smooth import (
    AugmentedBound,
    DDFactBound,
    LinxBound,
    NaturalBound,
    SmoothBound,
)
from pyomo_mesp.bounds.variance.bound import TableBound
from pyomo_mesp.problem.capabilities import Additive, BoundAdvice
from pyomo_mesp.problem.certificate import BoundMethod
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.structures import ExplainedVariance, minors_of
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.ddfact import DDFact

LINX = LinxBound()
DDFACT = DDFactBound()
DDFACT_COMP = SmoothBound("ddfact-comp", DDFact, True)

METHODS: dict[str, BoundMethod] = {
    method.name: method
    for method in (
        LINX,
        DDFACT,
        DDFACT_COMP,
        AugmentedBound("augmented"),
        AugmentedBound("augmented-comp", complement=True),
        BQPBound("bqp"),
        BQPBound("bqp-comp", complement=True),
        ClusterBound(LINX),
        NaturalBound(),
        SpectralBound(),
        NLPBound("nlp"),
        NLPBound("nlp-comp", complement=True),
    )
}


def competitors(criterion: Criterion, free: int) -> list[BoundMethod]:
    """The bounds that are worth trying when this many variables are free."""
    named = [METHODS[name] for name in BoundAdvice.of(criterion).competitors(free)]
    return named + [method for method in METHODS.values() if method.competes(criterion, free)]


def last_resorts(criterion: Criterion) -> list[BoundMethod]:
    """The bounds to consider after those from ``competitors``.

    For an ``ExplainedVariance`` this is the bound from variance tables, and otherwise it is every
    bound in ``METHODS``. The caller should use one only if its ``pays`` method says that it is
    worth the time.
    """
    return [TableBound()] if isinstance(criterion, ExplainedVariance) else list(METHODS.values())


def fixing_bounds(criterion: Criterion) -> list[BoundMethod]:
    """The bounds that Chen, Fampa and Lee use to fix variables, as far as they apply here."""
    if not BoundAdvice.of(criterion).counted:
        return [LINX]
    inverts = "augmented-comp" in BoundAdvice.of(criterion).competitors(criterion.n)
    return [LINX, DDFACT, DDFACT_COMP] if inverts else [LINX, DDFACT]


def reported_name(name: str, criterion: Criterion) -> str:
    """The name to report for the bound that was requested as ``name``.

    It differs if the criterion uses a relaxation of its own in place of the requested one. If the
    terms of a sum differ in this, their names are joined by slashes.
    """
    if name not in METHODS:
        return name
    names = []
    for term in Additive.of(criterion).terms:
        own = BoundAdvice.of(term.criterion).own_relaxation
        if own and name == ClusterBound.name and minors_of(term.criterion) is not None:
            own = name
        names.append(own or name)
    return "/".join(dict.fromkeys(names))


def smooth(name: str, criterion: Criterion) -> SmoothBound:
    """The smooth bound of this name. Raises ``InvalidInputError`` if it does not apply."""
    method = METHODS[name]
    assert isinstance(method, SmoothBound)
    method.check(criterion)
    return method


def build(name: str, criterion: Criterion, s: int) -> Relaxation:
    """The concave relaxation that the named smooth bound maximises, for subsets of size s."""
    return criterion.relaxation(smooth(name, criterion).recipe(), s)
