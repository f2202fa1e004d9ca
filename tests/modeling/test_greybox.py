"""The grey boxes against finite differences and against the entropy of every subset."""

import pickle

import numpy as np
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from reference import cut_slack, derivative, ldet, random_covariance, subsets

import pyomo_mesp
from pyomo_mesp import InvalidInputError, LinxGreyBox
from pyomo_mesp.modeling.adapter import GreyBoxRelaxation
from pyomo_mesp.support.errors import DomainError

N, S = 6, 3
C = random_covariance(N, 3)
X = np.array([0.9, 0.2, 0.55, 0.35, 0.7, 0.3])
SCALE = np.random.default_rng(0).uniform(0.6, 1.5, N)
NAMES = ["Linx", "DDFact", "ComplementaryDDFact", "Augmented", "ComplementaryAugmented"]
NAMES += ["NLP", "ComplementaryNLP", "Spectral"]
KINDS = [getattr(pyomo_mesp, f"{name}GreyBox") for name in NAMES]


def output(box, x):
    box.set_input_values(x)
    return box.evaluate_outputs()[0]


def jacobian(box, x):
    box.set_input_values(x)
    return box.evaluate_jacobian_outputs().toarray()[0]


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(kind):
    box = kind(C, S, SCALE)
    assert jacobian(box, X) == pytest.approx(derivative(lambda x: output(box, x), X), abs=1e-7)
    expected = derivative(lambda x: jacobian(box, x), X)
    box.set_input_values(X)
    box.set_output_constraint_multipliers(np.array([-2.0]))
    assert box.evaluate_hessian_outputs().toarray() == pytest.approx(
        np.tril(-2 * expected), abs=1e-6
    )

    def rescaled(psi):
        box.set_scale(np.exp(psi))
        return box.evaluate_outputs()[0]

    gradient = box.evaluate_scale_gradient()
    assert gradient == pytest.approx(derivative(rescaled, np.log(SCALE)), abs=1e-7)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not pyomo_mesp.SpectralGreyBox])
def test_exact_at_subsets_even_just_outside_the_bounds(kind):
    box = pickle.loads(pickle.dumps(kind(C, S, SCALE)))
    for x in subsets(N, S):
        assert output(box, x + 1e-8 * (2 * x - 1)) == pytest.approx(ldet(C, x), abs=1e-9)


def test_the_pattern_keeps_its_zeros():
    box = LinxGreyBox(np.eye(N), S, 1.0)
    assert box.evaluate_jacobian_outputs().nnz == N
    assert box.evaluate_hessian_outputs().nnz == N * (N + 1) // 2


@pytest.mark.parametrize("scale", [0, -SCALE, SCALE[1:], np.nan, np.inf, "big", np.ones((N, N))])
def test_bad_scale_changes_nothing(scale):
    box = LinxGreyBox(C, S, SCALE)
    with pytest.raises(InvalidInputError, match="scale"):
        box.set_scale(scale)
    box.scale[:] = 0
    assert box.scale == pytest.approx(SCALE)


def test_refusals():
    with pytest.raises(InvalidInputError, match="singular"):
        pyomo_mesp.ComplementaryDDFactGreyBox(random_covariance(N, 0, rank=4), S)
    with pytest.raises(InvalidInputError, match="range"):
        LinxGreyBox(C, N + 1)
    with pytest.raises(PyNumeroEvaluationError):
        output(pyomo_mesp.DDFactGreyBox(C, S), np.zeros(N))
    with pytest.raises(InvalidInputError, match="inputs"):
        pyomo_mesp.bound(pyomo_mesp.Problem(np.eye(N + 1), S), LinxGreyBox(C, S))


class NoHessian(ExternalGreyBoxModel):
    def __init__(self, inner):
        for name in ("input_names", "output_names", "set_input_values", "evaluate_outputs"):
            setattr(self, name, getattr(inner, name))
        self.evaluate_jacobian_outputs = inner.evaluate_jacobian_outputs


@pytest.mark.parametrize("wrap", [lambda box: box, NoHessian])
def test_a_grey_box_as_a_relaxation(wrap):
    box, psi = LinxGreyBox(C, S), np.zeros(N)
    relaxation = GreyBoxRelaxation(wrap(box), len(C))
    point = relaxation.at(X, psi)
    relaxation.at(X[::-1], psi)
    assert point.hessian() == pytest.approx(derivative(lambda x: jacobian(box, x), X), abs=1e-5)
    assert cut_slack(C, S, point.cut()) >= 0
    with pytest.raises(DomainError):
        relaxation.at(np.full(N, np.nan), psi)
