"""The BQP bound: derivatives, certificates, its three solvers and its Pyomo block."""

import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import (
    benchmark,
    brute_force,
    cut_slack,
    derivative,
    ldet,
    needs_data,
    random_covariance,
    side_constraints,
    subsets,
)

from pyomo_mesp import Problem, bound
from pyomo_mesp.bounds.bqp.admm import ADMM
from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPDual, fixed_and_free
from pyomo_mesp.bounds.bqp.subproblem import BQPSubproblem
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.modeling.block import EntropyBlock
from pyomo_mesp.modeling.bound_choice import _UsersSolver
from pyomo_mesp.modeling.bqp import BQPGreyBox, Gram
from pyomo_mesp.problem.certificate import Request
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support import limits as limits_module
from pyomo_mesp.support.errors import DomainError, InvalidInputError
from pyomo_mesp.support.limits import Limits

MATRICES = ("plain", "singular", "tiny", "huge", "uneven", "ties", "duplicates")
REGIONS = ("free", "rows", "fixed", "equality", "extra")
SOLVERS = ("auto", "scs", "cyipopt")


def run(C, region, scaling, solver="auto", complement=False, report=lambda _: None, **limits):
    if solver == "cyipopt":
        pytest.importorskip("cyipopt")
    start, tell = np.zeros(region.size), lambda found: report(found.bound)
    method = METHODS["bqp-comp" if complement else "bqp"]
    engine = method.configure(_UsersSolver(solver, "auto"))
    return method.certify(
        Request(Entropy(C), region, scaling, start, Limits(**limits), tell, engine)
    )


def matrix(kind, n, s, rng):
    C = random_covariance(n, rng.integers(1000), s if kind == "singular" else None)
    if kind == "uneven":
        units = np.geomspace(1, 1e5, n)
        return C * units * units[:, None]
    if kind == "duplicates":
        rows = np.r_[0, 0 : n - 1]
        return C[np.ix_(rows, rows)]
    return np.eye(n) + 0.5 if kind == "ties" else C * {"tiny": 1e-12, "huge": 1e12}.get(kind, 1)


def constrained(kind, C, s, rng):
    """A region with a feasible subset, and the optimum over it."""
    n = len(C)
    region, x = Region.free(n, s), rng.permutation(np.arange(n) < s).astype(float)
    A = rng.integers(-2, 3, (2, n)).astype(float)
    if kind == "rows":
        return region.with_rows(A, A @ x), brute_force(C, s, lambda v: (A @ v <= A @ x).all())
    if kind == "equality":
        region = replace(region, A_eq=A[:1], b_eq=A[:1] @ x)
        return region, brute_force(C, s, lambda v: A[0] @ v == A[0] @ x)
    if kind == "fixed":
        held, gain = rng.random(n) < 0.4, rng.normal(size=n)
        region = replace(region, lower=held * x, upper=np.where(held, x, 1), gain=gain, offset=2.0)
        return region, brute_force(C, s, lambda v: (v == x)[held].all(), lambda v: gain @ v + 2)
    if kind == "extra":
        # y >= 0 is an overspend on a budget, in other units, and is charged for.
        row, b = 100 * A[0], 100 * A[0] @ x - 50
        region = replace(
            region,
            A=np.append(row, -1.0)[None],
            b=np.array([b]),
            A_eq=np.zeros((0, n + 1)),
            lower=np.zeros(n + 1),
            upper=np.append(np.ones(n), np.inf),
            integer=np.arange(n + 1) < n,
            gain=np.append(np.zeros(n), -0.003),
        )
        return region, brute_force(C, s, gain=lambda v: -0.003 * max(row @ v - b, 0))
    return region, brute_force(C, s)


def lifted(x):
    return np.append(x, np.outer(x, x)[np.tril_indices(len(x))])


def full(lower):
    assert (lower.row >= lower.col).all()
    return lower.toarray() + np.tril(lower.toarray(), -1).T


@pytest.mark.parametrize("complement", [False, True])
def test_grey_box_derivatives(complement):
    rng, C = np.random.default_rng(0), random_covariance(5, 0)
    psi = rng.normal(size=5) / 2
    box = BQPGreyBox(C, 2, np.exp(psi), complement)
    point = rng.dirichlet(np.ones(10)) @ [lifted(x) for x in subsets(5, 2)]

    def value(inputs=point, at=psi):
        box.set_scale(np.exp(at))
        box.set_input_values(inputs)
        return box.evaluate_outputs()[0]

    def gradient(inputs):
        value(inputs)
        return box.evaluate_jacobian_outputs().toarray()[0]

    slopes = derivative(value, point), derivative(lambda at: value(at=at), psi)
    curvature = derivative(gradient, point)
    box.set_output_constraint_multipliers([-2.0])
    np.testing.assert_allclose(gradient(point), slopes[0], atol=1e-7)
    np.testing.assert_allclose(box.evaluate_scale_gradient(), slopes[1], atol=1e-7)
    np.testing.assert_allclose(full(box.evaluate_hessian_outputs()), -2 * curvature, atol=1e-6)
    for x in subsets(5, 2):
        assert value(lifted(x)) == pytest.approx(ldet(C, x), abs=1e-10)


def test_grey_box_keeps_its_pattern_and_guards_its_domain():
    box = BQPGreyBox(np.eye(4), 2)
    assert box.evaluate_jacobian_outputs().nnz == box.n_inputs() == 14
    assert box.evaluate_hessian_outputs().nnz == 14 * 15 // 2
    box.set_input_values(np.full(14, -5.0) + 10 * (np.arange(14) < 4))
    with pytest.raises(DomainError):
        box.evaluate_outputs()
    with pytest.raises(InvalidInputError, match="14 inputs"):
        box.set_input_values(np.ones(4))
    with pytest.raises(InvalidInputError, match="singular"):
        BQPGreyBox(np.ones((3, 3)), 1, complement=True)


def test_gram_derivatives():
    rng, gram = np.random.default_rng(1), Gram(np.eye(4))
    point, weights, L = rng.normal(size=10), rng.normal(size=10), np.zeros((4, 4))
    L[np.tril_indices(4)] = point

    def outputs(inputs):
        gram.set_input_values(inputs)
        return gram.evaluate_outputs()

    def jacobian(inputs):
        gram.set_input_values(inputs)
        return gram.evaluate_jacobian_outputs().toarray()

    gram.set_output_constraint_multipliers(weights)
    np.testing.assert_allclose(outputs(point), (L @ L.T)[np.tril_indices(4)])
    np.testing.assert_allclose(jacobian(point), derivative(outputs, point).T, atol=1e-8)
    curvature = derivative(lambda inputs: weights @ jacobian(inputs), point)
    np.testing.assert_allclose(full(gram.evaluate_hessian_outputs()), curvature, atol=1e-8)


@pytest.mark.parametrize("kind", MATRICES)
def test_any_dual_gives_a_valid_cut(kind):
    rng = np.random.default_rng(2)
    for trial in range(40):
        n = int(rng.integers(2, 7))
        s = int(rng.integers(1, n))
        C = matrix(kind, n, s, rng)
        bqp, (region, _) = BQP(Covariance(C).dominant(), s), constrained("fixed", C, s, rng)
        psi = bqp.initial_scale() + rng.normal(size=n) * rng.choice([0, 1, 300])
        # The inverse at a subset makes the first inequality tight, and leaves nothing to spare.
        x = rng.permutation(np.arange(n) < s).astype(float)
        exact = bqp.at(x, np.outer(x, x), psi).Phi
        Phi = (exact, exact, rng.normal(size=(n, n)), np.full((n, n), np.nan))[trial % 4]
        tangent = x if trial % 4 == 0 else rng.uniform(-0.2, 1.2, n)
        dual = BQPDual(Phi, rng.normal(size=n), tangent, 10 ** rng.uniform(-2, 0, n))
        assert cut_slack(C, s, bqp.cut(dual, psi, *fixed_and_free(region))) >= 0


@pytest.mark.parametrize("rows", REGIONS)
@pytest.mark.parametrize("kind", MATRICES)
def test_bounds_hold_and_are_ordered(kind, rows):
    rng = np.random.default_rng([MATRICES.index(kind), REGIONS.index(rows)])
    for max_iter in (None, int(rng.integers(3))):
        n = int(rng.integers(3, 8))
        s = int(rng.choice([1, n // 2, n - 1]))
        C = matrix(kind, n, s, rng)
        region, optimum = constrained(rows, C, s, rng)
        complement = kind not in ("singular", "duplicates") and rng.random() < 0.5
        previous = np.inf
        for scaling in ("none", "ordinary", "generalized"):
            history = []
            found = run(C, region, scaling, "auto", complement, history.append, max_iter=max_iter)
            assert optimum <= found.bound <= previous
            assert cut_slack(C, s, found.cut) >= 0
            assert found.bound == maximise(region, found.cut).bound == history[-1]
            assert history == sorted(history, reverse=True)
            previous = found.bound


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize("kind", MATRICES)
def test_the_other_solvers_are_certified_too(kind, solver):
    rng = np.random.default_rng(MATRICES.index(kind))
    for rows, s in zip(REGIONS, (1, 2, 3, 4, 2), strict=True):
        C = matrix(kind, 5, s, rng)
        region, optimum = constrained(rows, C, s, rng)
        found = run(C, region, "none", solver, max_iter=1)
        assert found.bound >= optimum
        assert cut_slack(C, s, found.cut) >= 0


@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("rows", REGIONS)
def test_solvers_agree(rows, complement):
    rng, C = np.random.default_rng(3), random_covariance(8, 3)
    region, _ = constrained(rows, C, 4, rng)
    psi = rng.normal(size=8) / 4
    found = [run(C, region, psi, solver, complement) for solver in SOLVERS]
    for outcome in found:
        assert outcome.converged
        assert outcome.bound == pytest.approx(found[0].bound, abs=2e-6)
        np.testing.assert_allclose(outcome.z[:8], found[0].z[:8], atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_the_outer_loop_agrees_with_the_saddle_iteration(solver):
    C, region = random_covariance(5, 4), Region.free(5, 2)
    expected = run(C, region, "generalized").bound
    assert run(C, region, "generalized", solver).bound == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("complement", [False, True])
def test_subproblem_slope_and_gain(complement):
    C, region, limits = random_covariance(6, 5), Region.free(6, 2), Limits(tol=1e-10)
    problem = BQPSubproblem(C, region, complement, ADMM, Limits())
    psi = problem.initial_scale()
    slope = derivative(lambda at: problem.solve(at, limits)[0].bound, psi, 1e-3)
    np.testing.assert_allclose(problem.solve(psi, limits)[1], slope, atol=1e-5)
    problem.gain = np.linspace(-1, 1, 6)
    fresh = run(C, replace(region, gain=problem.gain), psi, complement=complement)
    assert problem.solve(psi, limits)[0].bound == pytest.approx(fresh.bound, abs=1e-6)


@pytest.mark.parametrize("complement", [False, True])
def test_a_single_subset_is_exact(complement):
    C = random_covariance(5, 6)
    region = Region.free(5, 2).with_rows(np.array([[-1.0, 0, -1, 0, 0]]), np.array([-2.0]))
    found = run(C, region, "generalized", complement=complement)
    assert found.converged
    assert found.bound == pytest.approx(ldet(C, [1, 0, 1, 0, 0]), abs=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_expired_clock_still_gives_a_bound(solver, steady_clock):
    C = random_covariance(10, 7)
    found = run(
        C, Region.free(10, 4), "generalized", solver, deadline=limits_module.time.monotonic()
    )
    assert not found.converged
    assert brute_force(C, 4) <= found.bound < np.inf


@pytest.mark.parametrize(("solver", "n"), [("auto", 501), ("scs", 201), ("cyipopt", 25)])
def test_large_sizes_are_refused(solver, n):
    with pytest.raises(InvalidInputError, match=f"n = {n - 1}.*linx"):
        run(np.eye(n), Region.free(n, 3), "none", solver)


@pytest.mark.parametrize(("scaling", "solver"), [("double", "auto"), ("none", "slsqp")])
def test_unknown_options_are_refused(scaling, solver):
    with pytest.raises(InvalidInputError, match="choose from"):
        bound(Problem(np.eye(3), 1), "bqp", scaling, solver=solver)


@pytest.mark.parametrize("relaxation", ["bqp", "bqp-comp"])
def test_block_holds_at_a_subset_and_follows_s(relaxation):
    C, x = random_covariance(4, 8), np.array([0.0, 1, 1, 1])
    m = pyo.ConcreteModel()
    m.s = pyo.Param(initialize=2, mutable=True)
    m.design = EntropyBlock(covariance=C, s=m.s, relaxation=relaxation)
    m = pickle.loads(pickle.dumps(m.clone()))
    block, m.s = m.design, 3
    inputs = list(block.greybox.inputs.values())
    assert all(a is b for a, b in zip(block.link.factor.outputs.values(), inputs[4:], strict=True))
    box = block.greybox.get_external_model()
    box.set_input_values(lifted(x))
    variables = [*block.x.values(), *inputs, block.entropy, *block.greybox.outputs.values()]
    values = [*x, *lifted(x), ldet(C, x), *box.evaluate_outputs()]
    for variable, value in zip(variables, values, strict=True):
        variable.value = value
    for row in m.component_data_objects(pyo.Constraint):
        assert pyo.value(row.body) == pytest.approx(pyo.value(row.upper), abs=1e-10)


@needs_data
@pytest.mark.parametrize(
    ("s", "rows", "complement", "scaling", "expected"),
    [
        (10, False, False, 2.5, -17.44034),
        (31, False, False, 3.0, -63.40528),
        (31, True, False, 3.0, -63.86749),
        (10, False, False, "ordinary", -17.44049),
        (10, False, False, "generalized", -17.45410),
        (20, True, False, "ordinary", -38.65949),
        (20, True, False, "generalized", -38.73942),
        (45, False, True, "ordinary", -101.83081),
        (45, False, True, "generalized", -101.84039),
    ],
)
def test_reference_values(s, rows, complement, scaling, expected):
    region = Region.free(63, s).with_rows(*side_constraints(63)) if rows else Region.free(63, s)
    scaling = scaling if isinstance(scaling, str) else np.full(63, np.log(scaling))
    found = run(benchmark(63), region, scaling, complement=complement)
    assert found.converged
    assert found.bound == pytest.approx(expected, abs=1e-4)
