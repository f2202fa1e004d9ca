"""The spectral and NLP functions against their published formulas and exact determinants."""

import numpy as np
import pytest
from cases import KINDS, SINGULAR, awkward, entropies
from reference import derivative, random_covariance

from pyomo_mesp.bounds.registry import build
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.relaxations.nlp import HeldNLP, NLPRelaxation
from pyomo_mesp.relaxations.spectral import Spectral
from pyomo_mesp.support.errors import DomainError

N = 7
C = random_covariance(N, 2)


def sample(seed, spread=0.5):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.05, 0.95, N), spread * rng.normal(size=N)


@pytest.mark.parametrize("seed", range(3))
def test_nlp_is_the_identity_strategy_on_the_scaled_matrix(seed):
    """The authors' form has D = lambda I, gamma = 1 / lambda and every exponent p = 1."""
    x, psi = sample(seed)
    scaled = C * np.exp(psi + psi[:, None])
    largest = np.linalg.eigvalsh(scaled)[-1]
    gamma = 1 / largest
    inner = gamma * np.sqrt(np.outer(x, x)) * (scaled - largest * np.eye(N))
    inner += np.diag((gamma * largest) ** x)
    expected = np.linalg.slogdet(inner)[1] - x.sum() * np.log(gamma) - 2 * x @ psi
    assert NLPRelaxation(C, 3).at(x, psi).value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("kind", [NLPRelaxation, Spectral])
def test_concave_in_x_and_convex_in_the_log_scaling(kind):
    f = kind(C, 3)
    for seed in range(30):
        x, psi = sample(seed, spread=0.1 * seed)
        other_x, other_psi = sample(100 + seed, spread=0.1 * seed)
        value = f.at(x, psi).value
        assert 2 * f.at((x + other_x) / 2, psi).value >= value + f.at(other_x, psi).value - 1e-9
        assert 2 * f.at(x, (psi + other_psi) / 2).value <= value + f.at(x, other_psi).value + 1e-9


def test_the_scale_hessians_with_lambda_held():
    x, psi = sample(0)
    psi -= 0.5 * np.log(1.3 * np.linalg.eigvalsh(C * np.exp(psi + psi[:, None]))[-1])
    f = HeldNLP(C, 3)
    point = f.at(x, psi)
    H, cross = point.scale_hessians()
    assert point.scale_gradient() == pytest.approx(
        derivative(lambda p: f.at(x, p).value, psi), abs=1e-7
    )
    np.testing.assert_allclose(H, derivative(lambda p: f.at(x, p).scale_gradient(), psi), atol=1e-7)
    np.testing.assert_allclose(cross, derivative(lambda p: f.at(x, p).gradient, psi), atol=1e-7)


def test_a_held_lambda_refuses_a_scaling_that_would_break_concavity():
    psi = np.full(N, -0.5 * np.log(0.999 * np.linalg.eigvalsh(C)[-1]))
    with pytest.raises(DomainError):
        HeldNLP(C, 3).at(sample(0)[0], psi)


def test_eigenvalues_far_below_the_largest_keep_their_digits():
    """With s = n, the spectral bound is the log-determinant under any scaling."""
    point = Spectral(C, N).at(np.ones(N), sample(0, spread=20.0)[1])
    assert point.value == pytest.approx(np.linalg.slogdet(C)[1], abs=1e-9)
    assert point.scale_gradient() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_cuts_hold_at_and_near_subsets_under_wild_scalings(kind):
    matrix, s = awkward(kind, 1, n=7) if kind != "kernel" else awkward(kind, 1, n=8)
    X, values = entropies(matrix, s)
    rng = np.random.default_rng(0)
    for name in ("spectral", "nlp") if kind in SINGULAR else ("spectral", "nlp", "nlp-comp"):
        f = build(name, Entropy(matrix), s)
        for spread in (0.0, 1.0, 15.0):
            for distance in (0.0, 1e-13, 1e-7, 0.1):
                for subset in X[[values.argmax(), values.argmin()]]:
                    x = np.abs(subset - distance * rng.random(f.n))
                    cut, inside, _ = f.at(x, spread * rng.normal(size=f.n)).probe()
                    assert (cut.constant + X @ cut.slope >= values).all(), (name, spread, distance)
                    if inside is not None:
                        assert (inside[0] + X @ inside[1].T >= values[:, None])[X == 1].all()
