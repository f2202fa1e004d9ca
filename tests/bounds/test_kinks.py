"""The tuned spectral and NLP bounds against independent optimisers and exact brute force."""

import numpy as np
import pytest
from cases import KINDS, SINGULAR, awkward, entropies, kernel, optimum, random_model, random_rows
from reference import benchmark, brute_force, derivative, needs_data, random_covariance, table
from scipy.optimize import minimize
from steering import (
    use_methods,
)

from pyomo_mesp import Problem, bound, fix_variables, solve, sweep
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.bounds.scaling.spectral import best_shares, smooth_hessian
from pyomo_mesp.relaxations.spectral import Spectral

NAMES = ["spectral", "nlp", "nlp-comp"]


def constrained(n, s, seed):
    return Problem(random_covariance(n, seed), s, *random_rows(n, s, seed))


def least(function, start):
    """Nelder and Mead's method, restarted since it can stall at a kink."""
    for _ in range(3):
        options = {"xatol": 1e-8, "fatol": 1e-9, "maxfev": 1500}
        start = minimize(function, start, method="Nelder-Mead", options=options).x
    return function(start)


@pytest.mark.parametrize("mu", [0.1, 1e-3])
def test_the_smooth_sums_derivatives(mu):
    f = Spectral(random_covariance(7, 0), 3)
    psi = 0.3 * np.random.default_rng(0).normal(size=7)

    def shares(at):
        return best_shares(f.eigensystem(at).logs, 3, mu)

    def gradient(at):
        return 2 * f.eigensystem(at).vectors ** 2 @ shares(at).taken

    assert gradient(psi) == pytest.approx(derivative(lambda p: shares(p).value, psi), abs=1e-7)
    H = smooth_hessian(f.eigensystem(psi), shares(psi), mu, accuracy=0.0)
    np.testing.assert_allclose(H, derivative(gradient, psi), atol=1e-6)


def test_without_side_constraints_the_spectral_bound_is_the_eigenvalues():
    C = random_covariance(9, 0)
    expected = np.log(np.linalg.eigvalsh(C)[-4:]).sum()
    assert bound(Problem(C, 4), "spectral").value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_tuned_spectral_bound_is_lees_lagrangian_bound(seed):
    C = kernel(10, seed, nugget=0.5)
    A, b = random_rows(10, 4, seed, count=2)
    b -= seed % 2

    def lagrangian(roots):
        scale = np.exp(-0.5 * roots**2 @ A)
        return np.log(np.linalg.eigvalsh(C * np.outer(scale, scale))[-4:]).sum() + roots**2 @ b

    found = bound(Problem(C, 4, A, b), "spectral")
    assert found.status == "optimal"
    assert found.value == pytest.approx(least(lagrangian, np.full(2, 0.3)), abs=2e-6)


@pytest.mark.parametrize("seed", range(2))
def test_no_scaling_lowers_the_nlp_bound_at_its_own_x(seed):
    """The least over the scalings at any feasible x is at most the best bound."""
    C = kernel(5, seed, nugget=0.3)
    found = bound(Problem(C, 2), "nlp")
    roots = np.sqrt(np.outer(found.x, found.x))

    def value(free):
        psi = np.append(free, 0.0)
        scaled = C * np.exp(psi + psi[:, None])
        largest = np.linalg.eigvalsh(scaled)[-1]
        inner = np.diag(1 - found.x) + roots * scaled / largest
        return np.linalg.slogdet(inner)[1] + found.x @ (np.log(largest) - 2 * psi)

    assert found.status == "optimal"
    assert found.value == pytest.approx(least(value, np.zeros(4)), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_never_below_exact_brute_force(kind):
    C, largest = awkward(kind, 2)
    s = largest // 2 + 1
    X, values = entropies(C, s)
    A, b = random_rows(len(C), s, 2)
    problem = Problem(C, s, A, b)
    for name in NAMES[:2] if kind in SINGULAR else NAMES:
        stopped = bound(problem, name, max_iter=2)
        plain = bound(problem, name, "none")
        tuned = bound(problem, name)
        for found in (stopped, plain, tuned):
            assert found.certified and found.value >= values[(b >= X @ A.T).all(axis=1)].max()
            assert (found.cut.constant + X @ found.cut.slope >= values).all()
        assert plain.status == tuned.status == "optimal" and tuned.value <= plain.value + 1e-6
        assert stopped.status == "feasible" or stopped.value <= tuned.value + 1e-6


@pytest.mark.parametrize("name", NAMES)
def test_each_scaling_is_reproduced_by_its_scale(name):
    problem = constrained(9, 4, 1)
    values = {}
    for scaling in ("none", "ordinary", "generalized"):
        found = bound(problem, name, scaling)
        values[scaling] = found.value
        assert bound(problem, name, found.scale).value == pytest.approx(found.value, abs=2e-6)
    assert values["generalized"] < values["ordinary"] == pytest.approx(values["none"])


@pytest.mark.parametrize("feature", ["equality", "fixed", "minimise"])
def test_models(feature):
    model, _, values = random_model(feature, 1)
    best, sign = optimum(values, feature)
    for name in NAMES:
        found = bound(model, name)
        assert found.status == "optimal" and sign * found.value >= sign * best


@pytest.mark.parametrize("solver", ["newton", "cyipopt", "slsqp", "trust-constr"])
@pytest.mark.parametrize("name", NAMES)
def test_each_solver_agrees_at_a_given_scaling(name, solver):
    problem = Problem(random_covariance(7, 1), 3)
    scale = np.linspace(0.7, 1.4, 7)
    found = bound(problem, name, scale, solver=solver, method="resolve", tol=1e-4)
    assert found.value == pytest.approx(bound(problem, name, scale).value, abs=2e-4)


@pytest.mark.parametrize("seed", [1, 3])
def test_the_spectral_scaling_converges_among_many_equal_eigenvalues(seed):
    C = np.eye(24) + np.kron(np.eye(6), np.ones((4, 4)))
    assert bound(Problem(C, 12, *random_rows(24, 12, seed, 6)), "spectral").status == "optimal"


@pytest.mark.parametrize("name", NAMES[:2])
def test_resolving_does_not_stop_at_a_kink(name):
    problem = constrained(7, 3, 1)
    found = bound(problem, name, method="resolve", tol=1e-4)
    assert found.status == "optimal"
    assert found.value == pytest.approx(bound(problem, name).value, abs=1e-4)


@pytest.mark.parametrize("names", [["nlp", "nlp-comp"], ["linx", "spectral", "nlp", "nlp-comp"]])
def test_a_mix_converges_although_a_part_loses_its_weight(names):
    problem = constrained(21, 5, 3)
    found = bound(problem, names)
    assert found.status == "optimal" and len(found.history) < 100
    assert found.value <= min(bound(problem, name).value for name in names) + 2e-6


@pytest.mark.parametrize("name", NAMES)
def test_a_sweep_matches_separate_bounds(name):
    C = random_covariance(8, 4)
    rows = np.ones((1, 8)) * (np.arange(8) < 4), [2]
    table = sweep(Problem(C, 2, *rows), [2, 3], name)
    expected = [bound(Problem(C, s, *rows), name).value for s in (2, 3)]
    assert list(table["bound"]) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_tree_proves_the_optimum_with_one_of_them_alone(name, monkeypatch):
    monkeypatch.setattr(
        "pyomo_mesp.methods.tree.smooth_visits.competitors", lambda *_: [METHODS[name]]
    )
    use_methods(monkeypatch)
    monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)
    C = kernel(10, 3)
    A, b = random_rows(10, 4, 3)
    found = solve(Problem(C, 4, A, b), heuristics=False)
    assert found.status == "optimal" and found.nodes > 1
    assert found.value == pytest.approx(brute_force(C, 4, lambda x: (A @ x <= b).all()))


@pytest.mark.parametrize("name", NAMES)
def test_fixing_with_one_of_them_alone_keeps_the_optimum(name, monkeypatch):
    monkeypatch.setattr(
        "pyomo_mesp.criteria.entropy.criterion.Entropy.competitors", lambda *_: [name]
    )
    units = np.geomspace(1, 6, 9)
    C = kernel(9, 1, nugget=3.0) * np.outer(units, units)
    X, values = entropies(C, 4)
    fixed = fix_variables(Problem(C, 4))
    best = X[values.argmax()]
    assert fixed.zeros and best[fixed.ones].all() and not best[fixed.zeros].any()


@needs_data
def test_the_published_factorization_bounds_dominate_the_spectral_bound():
    for row in table("published_bounds").query("n == 63 and s % 30 == 0").itertuples():
        problem = Problem(benchmark(63), row.s)
        assert bound(problem, "spectral").value >= max(row.ddfact, row.ddfact_comp)
        assert min(bound(problem, name).value for name in NAMES[1:]) >= row.heuristic - 1e-6
