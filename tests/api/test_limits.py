"""Limits and Ctrl-C in every phase. A run that overlooked one would go on for hours."""

import itertools
import signal
import threading

import networks
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel
from reference import random_covariance

from pyomo_mesp import Problem, bound, fix_variables, heuristic, solve, sweep
from pyomo_mesp.constraints import highs
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.relaxations.linx import LinxPoint
from pyomo_mesp.support import limits as limits_module


def market_split():
    """Equalities that hardly any subset meets, which are notoriously hard for branching."""
    rows = np.random.default_rng(0).integers(0, 100, (6, 60))
    sides = rows[:, ::2].sum(axis=1)
    return Problem(random_covariance(60, 0), 30, np.vstack((rows, -rows)), np.append(sides, -sides))


def hard_leaves():
    rng, model = np.random.default_rng(0), Problem(random_covariance(5, 0), 1).to_pyomo()
    model.y, B = pyo.Var(range(150), domain=pyo.Binary), rng.integers(1, 1000, (10, 150))
    y = np.array(list(model.y.values()))
    for i, row in enumerate(B):
        model.rows.add(row @ y + model.design.x[i % 5] <= row.sum() // 2)
    model.objective.expr += (B.sum(axis=0) + 200 * rng.random(150)) @ y / 1000
    return model


@pytest.mark.parametrize("build", [market_split, hard_leaves])
@pytest.mark.parametrize("limit", [{"time_limit": 0.5}, {"node_limit": 3}])
def test_limits_hold_inside_highs(build, limit, steady_clock):
    found = solve(build(), **limit)
    assert found.status in ("feasible", "unknown") and found.value < found.bound < np.inf
    assert next(iter(limit)).replace("_", " ") in found.message and found.certified


def test_the_other_functions_keep_their_limits(steady_clock):
    problem = market_split()
    assert heuristic(problem, time_limit=0.3).status == "unknown"
    assert fix_variables(problem, time_limit=0.3).status == "unknown"
    assert list(sweep(problem, [30], time_limit=0.3)["status"]) == ["unknown"]


def test_ctrl_c_stops_highs_itself(monkeypatch):
    aside = Highs._run_on_new_thread

    def charge(units):
        # The thread that waits for HiGHS charges no work, again and again until HiGHS ends.
        if not units:
            signal.raise_signal(signal.SIGINT)

    def interrupted(self):
        # Without its node limit, this run would not end.
        self._solver.setOptionValue("mip_max_nodes", 2**31 - 1)
        monkeypatch.setattr(highs, "charge", charge)
        aside(self)

    monkeypatch.setattr(Highs, "_run_on_new_thread", interrupted)
    found = solve(market_split())
    assert found.status == "unknown" and "interrupt" in found.message and found.bound < np.inf
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join(60)
            assert not thread.is_alive()


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_limit_that_passes_while_the_model_is_read(sense, monkeypatch):
    monkeypatch.setattr(limits_module.LimitParams, "grace", 0.0)
    model = networks.conflicts(30, 5)
    model.goal.expr, model.goal.sense = -sense * model.design.entropy, sense
    for found in (solve(model, time_limit=0), heuristic(model, time_limit=0)):
        assert (found.status, found.bound) == ("unknown", -sense * np.inf)
    assert bound(model, time_limit=0).value == -sense * np.inf
    assert fix_variables(model, time_limit=0).status == "unknown"
    results = pyo.SolverFactory("mesp").solve(model, timelimit=0)
    assert results.solver.termination_condition == "maxTimeLimit"


@pytest.mark.parametrize("checks", [40, 70, 100, 130, 200, 400])
def test_time_that_runs_out_anywhere_leaves_a_valid_bound(checks, monkeypatch):
    """The clock jumps past every grace at some reading of it."""
    model, now = networks.connected(12, 4, 0.4), limits_module.time.monotonic
    best = solve(model).value
    for call in (solve, bound):
        readings = itertools.count(-len(model.rules))

        class Clock:
            def monotonic(readings=readings):
                return now() + 1e6 * (next(readings) > checks - 40)

        monkeypatch.setattr(limits_module, "time", Clock)
        found = call(model, time_limit=1000)
        assert found.status != "infeasible" and getattr(found, "bound", found.value) >= best - 1e-9


def interrupt_after(monkeypatch, calls):
    start, count = LinxPoint.__init__, itertools.count()

    def interrupted(*arguments):
        if next(count) == calls:
            raise KeyboardInterrupt
        start(*arguments)

    monkeypatch.setattr(LinxPoint, "__init__", interrupted)


@pytest.mark.parametrize("calls", [0, 4])
@pytest.mark.parametrize(
    "settings",
    [{}, {"solver": "slsqp"}, {"relaxation": "best"}, {"relaxation": ["linx", "ddfact", "bqp"]}],
)
def test_ctrl_c_returns_the_bound_so_far(settings, calls, monkeypatch):
    problem = Problem(kernel(14, 0), 5)
    best, rough = solve(problem), bound(problem, max_iter=0).value
    interrupt_after(monkeypatch, calls)
    found = bound(problem, **settings)
    assert found.status == "feasible" and found.certified and "interrupt" in found.message
    assert best.value <= found.value < np.inf
    assert found.value == pytest.approx(found.cut.constant + np.sort(found.cut.slope)[-5:].sum())
    assert settings or not calls or found.value < rough


def test_ctrl_c_returns_the_sizes_so_far(monkeypatch):
    problem = Problem(kernel(14, 0), 5)
    whole = sweep(problem, range(3, 12))
    interrupt_after(monkeypatch, 30)
    part = sweep(problem, range(3, 12))
    assert (
        1 < len(part) < len(whole) and part.attrs["interrupted"] and not whole.attrs["interrupted"]
    )
    assert list(part["bound"][:-1]) == pytest.approx(list(whole["bound"][: len(part) - 1]))
    assert part["bound"].iloc[-1] >= whole["bound"][len(part) - 1] - 1e-6
