"""Derivatives against finite differences, and cuts against brute force."""

import numpy as np
import pytest
from reference import cut_slack, derivative, ldet, random_covariance, subsets

from pyomo_mesp.bounds.registry import build
from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.relaxations.augmented import ShiftedPoint

SMOOTH = ["linx", "double", "ddfact", "ddfact-comp", "augmented", "augmented-comp"]
SMOOTH += ["nlp", "nlp-comp", "spectral"]


def sample(name, seed, n=8, s=4, rank=None):
    rng = np.random.default_rng(seed)
    C = random_covariance(n, seed, rank)
    relaxation = build(name.replace("double", "linx"), Entropy(C), s)
    x = rng.uniform(0.1, 0.9, n)
    return C, relaxation, x, rng.normal(size=2 * n if name == "double" else n) * 0.4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives(name, seed):
    _, f, x, psi = sample(name, seed)
    point = f.at(x, psi)
    close = {"rtol": 1e-6, "atol": 1e-7}
    np.testing.assert_allclose(point.gradient, derivative(lambda v: f.at(v, psi).value, x), **close)
    np.testing.assert_allclose(
        point.hessian(), derivative(lambda v: f.at(v, psi).gradient, x), **close
    )
    np.testing.assert_allclose(
        point.scale_gradient(), derivative(lambda p: f.at(x, p).value, psi), **close
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["linx", "double", "ddfact", "ddfact-comp", "augmented"])
def test_scale_hessians(name, seed, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.relaxations.spectrum.SpectrumParams.fine", 1e-14)
    _, f, x, psi = sample(name, seed)
    at = f.at
    if name == "augmented":
        t = 0.8 * f.lowest(psi)[0]

        def at(v, p):
            return ShiftedPoint(cholesky(f.scaled(p, t)), v, f.s, p, t)

    H, cross = at(x, psi).scale_hessians()
    np.testing.assert_allclose(H, derivative(lambda p: at(x, p).scale_gradient(), psi), atol=1e-7)
    np.testing.assert_allclose(cross, derivative(lambda p: at(x, p).gradient, psi), atol=1e-7)


@pytest.mark.parametrize("name", [name for name in SMOOTH if name != "spectral"])
def test_exact_at_subsets(name):
    C, f, _, psi = sample(name, 5, n=6, s=3)
    for x in subsets(6, 3):
        assert f.at(x, psi).value == pytest.approx(ldet(C, x), abs=1e-9)


def test_ddfact_gradient_at_zeros_and_ties():
    C = np.diag([3.0, 3.0, 1.0, 1.0, 2.0]) + 0.0
    C[0, 4] = C[4, 0] = 0.5
    f, psi = build("ddfact", Entropy(C), 3), np.zeros(5)
    x = np.array([1.0, 1.0, 0.5, 0.5, 0.0])
    point = f.at(x, psi)
    one_sided = [(f.at(x + 1e-7 * d, psi).value - point.value) / 1e-7 for d in np.eye(5)]
    np.testing.assert_allclose(point.gradient, one_sided, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", SMOOTH)
def test_cuts_and_probes_hold_at_any_point(name, seed):
    s = 1 + seed % 7
    rank = max(s, 4) if seed % 3 == 0 and "comp" not in name else None
    C, f, x, psi = sample(name, seed, s=s, rank=rank)
    point = f.at(x, psi)
    probe = point.probe()
    assert cut_slack(C, s, point.cut()) >= 0
    assert cut_slack(C, s, probe.cut) >= 0
    for z in subsets(8, s):
        for cuts, members in ((probe.inside, z == 1), (probe.outside, z == 0)):
            if cuts is not None:
                assert ((cuts[0] + cuts[1] @ z)[members] >= ldet(C, z)).all()
