"""The bounds by name."""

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
    """The bounds to ask whether they pay, once the competitors have had their turn."""
    return [TableBound()] if isinstance(criterion, ExplainedVariance) else list(METHODS.values())


def of_the_paper(criterion: Criterion) -> list[BoundMethod]:
    """The bounds with which Chen, Fampa and Lee fix variables."""
    if not BoundAdvice.of(criterion).counted:
        return [LINX]
    inverts = "augmented-comp" in BoundAdvice.of(criterion).competitors(criterion.n)
    return [LINX, DDFACT, DDFACT_COMP] if inverts else [LINX, DDFACT]


def reported_name(name: str, criterion: Criterion) -> str:
    """What was computed under this name, since a criterion may have a relaxation of its own.

    If the terms of a sum differ, their names are joined by a slash.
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
    """The smooth bound of this name, if it applies."""
    method = METHODS[name]
    assert isinstance(method, SmoothBound)
    method.check(criterion)
    return method


def build(name: str, criterion: Criterion, s: int) -> Relaxation:
    """The function behind a smooth bound."""
    return criterion.relaxation(smooth(name, criterion).recipe(), s)
