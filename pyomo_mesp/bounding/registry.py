"""The bounds by name."""

from pyomo_mesp.bounding.smooth import (
    AugmentedBound,
    DDFactBound,
    LinxBound,
    NaturalBound,
    SmoothBound,
    inverse_pays,
)
from pyomo_mesp.bqp.bound import BQPBound
from pyomo_mesp.cluster.bound import ClusterBound
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.problem.certificate import BoundMethod
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.ddfact import DDFact
from pyomo_mesp.relaxations.summed import Summed

LINX, DDFACT, DDFACT_COMP = LinxBound(), DDFactBound(), SmoothBound("ddfact-comp", DDFact, True)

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
    )
}


def competitors(covariance: Criterion, free: int) -> list[BoundMethod]:
    """The bounds that are worth trying when this many variables are free."""
    methods = sorted(METHODS.values(), key=lambda method: not method.quick)
    return [method for method in methods if method.competes(covariance, free)]


def of_the_paper(covariance: Criterion) -> list[BoundMethod]:
    """The bounds with which Chen, Fampa and Lee fix variables."""
    if isinstance(covariance, EntropySum) and any(k.size is None for k in covariance.terms):
        return [LINX]
    return [LINX, DDFACT, DDFACT_COMP] if inverse_pays(covariance, covariance.n) else [LINX, DDFACT]


def build(name: str, covariance: Criterion, s: int) -> Relaxation:
    """The function behind a smooth bound, for a user's covariance."""
    method = METHODS[name]
    assert isinstance(method, SmoothBound)
    method.check(covariance)
    if isinstance(covariance, EntropySum):
        return Summed(covariance, s, method.relax_term)
    return method.create(covariance.dominant(), s)
