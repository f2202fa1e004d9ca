"""Which relaxations have kinks in their scaling, and the saddle-point method that serves each."""

from pyomo_mesp.bounds.scaling.nlp import NLPSaddle
from pyomo_mesp.bounds.scaling.spectral import SpectralSaddle
from pyomo_mesp.bounds.solvers.objective import RelaxedObjective
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.relaxations.nlp import HeldNLP, NLPRelaxation
from pyomo_mesp.relaxations.spectral import Spectral
from pyomo_mesp.relaxations.summed import Summed
from pyomo_mesp.support.arrays import Array


def has_kinks(relaxation: Relaxation) -> bool:
    """Whether it is a spectral or an NLP bound, or has one as a term."""
    if isinstance(relaxation, Mirror):
        return has_kinks(relaxation.inner)
    if isinstance(relaxation, Summed):
        return any(has_kinks(addend.relaxation) for addend in relaxation.addends)
    return isinstance(relaxation, Spectral | NLPRelaxation)


def kinked_saddle(relaxation: Relaxation, psi: Array) -> RelaxedObjective:
    """The objective that g-scales one term that has kinks, from psi."""
    inner = relaxation
    sign = 1.0
    while isinstance(inner, Mirror):
        inner = inner.inner
        sign = -sign
    if isinstance(inner, Spectral):
        if inner.s == inner.n:
            # The sum of all the eigenvalues' logarithms is exact under any scaling.
            return RelaxedObjective(relaxation, psi)
        return SpectralSaddle(relaxation, inner, sign, psi)
    assert isinstance(inner, NLPRelaxation)
    held = HeldNLP(inner.C, inner.s)
    return NLPSaddle(_with_inner(relaxation, held), held, psi)


def _with_inner(relaxation: Relaxation, inner: Relaxation) -> Relaxation:
    """The same complements, taken of another relaxation."""
    if isinstance(relaxation, Mirror):
        return Mirror(_with_inner(relaxation.inner, inner), relaxation.constant)
    return inner
