"""The third-party continuous solvers, and Pyomo's own solvers on an EntropyBlock."""

import signal
import sys
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.asl import AmplInterface
from reference import APPENDIX, brute_force, ldet, needs_asl, needs_ipopt, random_covariance

from pyomo_mesp import EntropyBlock, InvalidInputError, LinxGreyBox, SolverUnavailableError
from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.solvers import newton, slsqp, trust_constr
from pyomo_mesp.bounds.solvers.base import run
from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.constraints import linear
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.modeling.solvers import PyomoSolver, cyipopt_solver
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits

N, S, INF = 8, 3, np.inf
C, W = random_covariance(N, 1), np.arange(8.0)


@pytest.fixture(
    params=[
        pytest.param(lambda: cyipopt_solver, id="cyipopt", marks=needs_ipopt),
        pytest.param(lambda: slsqp.maximise, id="slsqp"),
        pytest.param(lambda: trust_constr.maximise, id="trust-constr"),
        pytest.param(
            lambda: PyomoSolver(pyo.SolverFactory("cyipopt")), id="object", marks=needs_asl
        ),
        pytest.param(lambda: PyomoSolver("highs"), id="quadratic steps"),
    ]
)
def solver(request):
    return Called(request.param())


class Called:
    def __init__(self, own):
        self.own = own

    def __call__(self, relaxation, psi, where, start, limits, on_iterate=None):
        return run(self.own, NLP(relaxation, psi, where, start, on_iterate), limits)


def region(rows=(), fixed=(), extras=(), n=N, s=S):
    """Rows are (low, leading coefficients, high), and extras (low, high, gain)."""
    lower, upper, gain = np.array([*[(0.0, 1.0, 0.0)] * n, *extras]).T
    for j, value in dict(fixed).items():
        lower[j] = upper[j] = value
    matrix = np.array([np.pad(a, (0, len(gain) - len(a))) for _, a, _ in rows], float)
    matrix = matrix.reshape(len(rows), len(gain))
    low, high = np.array([row[0] for row in rows]), np.array([row[2] for row in rows])
    equal = low == high
    above, below = ~equal & (high < INF), ~equal & (low > -INF)
    A, b = np.vstack((matrix[above], -matrix[below])), np.append(high[above], -low[below])
    integer = np.arange(len(gain)) < n
    return Region(n, s, A, b, matrix[equal], 1.0 * high[equal], lower, upper, integer, gain)


REGIONS = {
    "dependent": region([(1, [1, 1, 1], 1), (2, [0, 0, 0, 1, 1, 1, 1, 1], 2)], {7: 1, 0: 0}),
    "no interior": region([(-INF, [1, 1], 0), (-INF, W > 4, 1), (1, W > 4, INF)]),
    "one point": region([(-INF, W, 3)]),
    "all fixed": region(fixed=enumerate(W < S)),
    "only extras": region([(0, [*-W, 1], INF)], enumerate(W < S), [(-INF, INF, -1)]),
    "extras": region(
        [(0, [*W, -1], 0), (-INF, [*W[::-1], 0, -1], 9)], (), [(-INF, INF, -0.1), (0, 5, -0.05)]
    ),
}


def centre(where):
    return np.clip(np.full(where.size, where.s / where.n), where.lower, where.upper)


def cut_bound(relaxation, psi, where, z):
    return linear.maximise(where, relaxation.at(z[: where.n], psi).cut()).bound


@pytest.mark.parametrize("name", ["linx", "ddfact"])
@pytest.mark.parametrize("case", REGIONS)
def test_the_cut_is_tight(solver, case, name):
    where, relaxation = REGIONS[case], registry.build(name, Entropy(C), S)
    psi = relaxation.initial_scale()
    z = solver(relaxation, psi, where, centre(where), Limits())
    value = relaxation.at(z[:N], psi).value + where.gain @ z
    assert cut_bound(relaxation, psi, where, z) == pytest.approx(value, abs=1e-6)
    assert (where.A @ z <= where.b + 1e-7).all()


def test_the_scale_changes_between_solves(solver):
    where, relaxation = region(n=4, s=2), registry.build("linx", Entropy(APPENDIX), 2)
    z = solver(relaxation, np.zeros(4), where, centre(where), Limits())
    model, psi = getattr(solver.own, "model", None), np.full(4, np.log(0.3103))
    z = solver(relaxation, psi, where, z, Limits())
    assert cut_bound(relaxation, psi, where, z) == pytest.approx(3.0210, abs=5e-5)
    assert getattr(solver.own, "model", None) is model


class Hindered:
    """linx, with a hook that runs before each evaluation."""

    def __init__(self, hook):
        self.linx, self.hook, self.calls = registry.build("linx", Entropy(C), S), hook, 0
        self.C, self.n, self.s = C, N, S

    def at(self, x, psi):
        self.calls += 1
        self.hook(self.calls)
        return self.linx.at(x, psi)


def test_steps_back_from_an_undefined_point(solver):
    def hook(call):
        if call == 3:
            raise DomainError("not here")

    where, psi, relaxation = REGIONS["extras"], np.zeros(N), Hindered(hook)
    z = solver(relaxation, psi, where, centre(where), Limits())
    best = Called(newton.maximise)(relaxation.linx, psi, where, centre(where), Limits(1e-8))
    found, expected = (cut_bound(relaxation.linx, psi, where, point) for point in (z, best))
    assert relaxation.calls > 3 and found == pytest.approx(expected, abs=1e-6)


def test_ctrl_c_passes_through(solver):
    relaxation = Hindered(lambda call: call == 3 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        solver(relaxation, np.zeros(N), region(), centre(region()), Limits())


def test_limits_and_silence(solver, capfd):
    where, psi = REGIONS["extras"], np.zeros(N)
    for limits in (Limits(max_iter=0), Limits(max_iter=2), Limits(deadline=time.monotonic())):
        seen = []
        z = solver(Hindered(lambda _: None), psi, where, centre(where), limits, seen.append)
        assert len(seen) <= (3 if limits.max_iter else 0)
        assert ((where.lower <= z) & (z <= where.upper)).all()
    assert capfd.readouterr() == ("", "")


def test_an_empty_region_is_no_error(solver):
    where = region([(-INF, W, 2)])
    z = solver(Hindered(lambda _: None), np.zeros(N), where, centre(where), Limits(max_iter=40))
    assert np.isfinite(z).all()


def test_missing_software(monkeypatch):
    with pytest.raises(SolverUnavailableError, match="not available"):
        PyomoSolver(pyo.SolverFactory("no_such_solver"))
    with pytest.raises(InvalidInputError, match="SolverFactory"):
        PyomoSolver(3)
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(SolverUnavailableError, match=r"\[ipopt\].*\[ipopt-wheels\]"):
        Called(cyipopt_solver)(Hindered(print), np.zeros(N), region(), centre(region()), Limits())


@needs_ipopt
def test_missing_asl_library(monkeypatch):
    monkeypatch.setattr(AmplInterface, "available", lambda: False)
    with pytest.raises(SolverUnavailableError, match="libpynumero_ASL"):
        PyomoSolver(pyo.SolverFactory("cyipopt"))


def design(relaxation):
    m = pyo.ConcreteModel()
    m.design = EntropyBlock(covariance=C, s=S, relaxation=relaxation)
    m.budget = pyo.Constraint(expr=sum(W[i] * m.design.x[i] for i in range(N)) <= 8)
    m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
    return m


@needs_asl
@pytest.mark.parametrize("name", ["linx", "ddfact"])
def test_pyomos_cyipopt_solves_the_relaxation(name):
    m = design(name)
    m.design.x[1].fix(1)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m))
    where, relaxation = region([(-INF, W, 8)], {1: 1}), registry.build(name, Entropy(C), S)
    psi = relaxation.initial_scale()
    z = Called(newton.maximise)(relaxation, psi, where, centre(where), Limits(1e-8))
    assert m.design.entropy.value == pytest.approx(cut_bound(relaxation, psi, where, z), abs=1e-6)
    assert m.design.entropy.value >= brute_force(C, S, lambda x: W @ x <= 8 and x[1]) - 1e-6


@needs_asl
@pytest.mark.parametrize("relaxation", ["linx", LinxGreyBox(C, S, 0.5)], ids=["name", "own"])
def test_mindtpy_finds_the_optimum(relaxation):
    m = design(relaxation)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("mindtpy").solve(
        m,
        strategy="OA",
        nlp_solver="cyipopt",
        mip_solver="appsi_highs",
        calculate_dual_at_solution=True,
    )
    x = np.rint([v.value for v in m.design.x.values()])
    assert ldet(C, x) == pytest.approx(brute_force(C, S, lambda x: W @ x <= 8), abs=1e-9)
    assert m.design.entropy.value == pytest.approx(ldet(C, x), abs=1e-5)
