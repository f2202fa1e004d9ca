"""Choose the optimiser of the scaling for the spectral and NLP bounds.

psi is the logarithm of the *scaling*, a vector of parameters of the relaxation. Every scaling gives
a valid bound, so it is tuned to make the bound low. These two bounds depend on eigenvalues, and so
have *kinks*: values of psi at which they are not differentiable. A ``Mirror`` is the complement of
a relaxation, which evaluates it at 1 - x in place of the choices x.
"""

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
    """Whether this is a spectral or NLP bound, the complement of one, or a sum that has one."""
    if isinstance(relaxation, Mirror):
        return has_kinks(relaxation.inner)
    if isinstance(relaxation, Summed):
        return any(has_kinks(addend.relaxation) for addend in relaxation.addends)
    return isinstance(relaxation, Spectral | NLPRelaxation)


def kinked_saddle(relaxation: Relaxation, psi: Array) -> RelaxedObjective:
    """The objective for Newton's method that tunes every entry of psi, starting from this psi.

    The relaxation must be a single spectral or NLP bound, or a complement of one.
    """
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
    """A copy of the relaxation's nested ``Mirror`` wrappers, around ``inner`` instead."""
    if isinstance(relaxation, Mirror):
        return Mirror(_with_inner(relaxation.inner, inner), relaxation.constant)
    return inner
