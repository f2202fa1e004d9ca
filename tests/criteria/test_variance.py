"""The variance criterion as users meet it: its sign, its units, its inputs and its large forms."""

import itertools
import json
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import kernel
from criterion_models import kriging_variance, prediction_variance
from steering import (
    without,
)

from pyomo_mesp import (
    EntropyBlock,
    InvalidInputError,
    Kernel,
    LowRank,
    VarianceBlock,
    bound,
    evaluate,
    fix_variables,
    heuristic,
    plot_entropy,
    solve,
    sweep,
)
from pyomo_mesp.cli import main
from pyomo_mesp.criteria.variance import kriging, loadings, spectral
from pyomo_mesp.methods.enumeration.method import Enumeration

COMPILED = True
N = 9
X = np.array(list(itertools.product((0.0, 1.0), repeat=N)))
FOUR, COST = X.sum(axis=1) == 4, np.random.default_rng(0).integers(1, 7, N)
C, OTHER, TARGETS = kernel(N + 3, 1), kernel(N + 3, 2), range(N, N + 3)
V, W = (np.array([kriging_variance(own, x) for x in X]) for own in (C, OTHER))
UNITS = [1e-8, 1e8]


def model(**arguments):
    m = pyo.ConcreteModel()
    m.a = VarianceBlock(**arguments)
    m.goal = pyo.Objective(expr=m.a.variance)
    return m


def chosen(found, n=N):
    return np.bincount(found.selected, minlength=n)


def exactly(expected):
    return pytest.approx(expected, rel=2e-6, abs=0)


@pytest.mark.parametrize("c", UNITS)
def test_every_result_is_in_the_readings_units(c):
    m, best = model(covariance=c * C, s=4, targets=TARGETS), c * V[FOUR].min()
    found = solve(m)
    assert (found.status, found.sense, found.quantity) == ("optimal", "minimize", "variance")
    assert [found.value, found.bound, found.entropy] == exactly([best] * 3)
    assert found.bound <= best * (1 + 1e-12)
    assert float(repr(found).split("value")[1].split()[0]) == pytest.approx(best, rel=1e-5, abs=0)
    rough = heuristic(m)
    assert rough.value == exactly(best) and rough.efficiency == exactly(rough.bound / rough.value)
    plain = bound(model(covariance=C, s=4, targets=TARGETS)).value
    assert bound(m).value == exactly(c * plain)
    tables = bound(m, "best")
    assert tables.relaxation == "tables" and c * plain < tables.value <= best
    assert (tables.cut.constant + X @ tables.cut.slope <= c * V)[FOUR].all()
    judged = evaluate(m, found)
    without = kriging_variance(C, chosen(found) * (np.arange(N) != found.selected[0]))
    assert judged.contributions[found.selected[0]] == exactly(c * without - best)
    fixed = fix_variables(m, incumbent=float(f"{best:.6g}"))
    assert fixed.ones == found.selected and fixed.incumbent == pytest.approx(best, rel=1e-5, abs=0)
    table = sweep(m, [2, 4])
    assert table["value"].tolist() == exactly([c * V[X.sum(axis=1) == 2].min(), best])
    assert (table["bound"] < table["value"]).all() and set(table["status"]) == {"feasible"}
    results = pyo.SolverFactory("mesp").solve(m)
    assert [m.a.variance.value, results.problem.lower_bound] == exactly([best, best])
    assert m.a.greybox.outputs["variance"].value == exactly(best)


@pytest.mark.parametrize("c", UNITS)
@pytest.mark.parametrize("listing", [False, True])
def test_models_do_not_depend_on_the_units(c, listing, monkeypatch):
    if not listing:
        without(monkeypatch, Enumeration)
    # The cheapest network that meets an error. The next cheaper one misses it very narrowly.
    allowed = V[X @ COST <= 9].min() * (1 - 1e-6)
    m = model(covariance=c * C, s=None, targets=TARGETS)
    m.error = pyo.Constraint(expr=m.a.variance <= c * allowed)
    m.goal.expr = sum(COST[i] * m.a.x[i] for i in range(N))
    found = solve(m)
    assert found.status == "optimal" and found.value == (X @ COST)[allowed >= V].min()
    assert found.extras["a.variance"] == exactly(c * kriging_variance(C, chosen(found)))
    assert evaluate(m, [0]).broken == ("error",)
    m.error.deactivate(), m.a.variance.setub(c * allowed)
    assert solve(m).value == found.value
    assert evaluate(m, []).constraints[0].total == exactly(c * V[0])
    m.a.variance.setub(0.999 * c * V[-1])
    assert solve(m).status == "infeasible"

    m = model(covariance=c * C, s=None, targets=TARGETS)
    m.goal.expr += sum(0.01 * c * COST[i] * m.a.x[i] for i in range(N))
    assert solve(m).value == exactly(c * (V + 0.01 * X @ COST).min())

    m = model(covariance=c * C, s=4, targets=TARGETS)
    m.b, m.worst = VarianceBlock(covariance=c * OTHER, targets=TARGETS, x=m.a.x), pyo.Var()
    m.goal.deactivate()
    assert solve(m).value == exactly(c * (V + W)[FOUR].min())
    m.caps = pyo.Constraint([0, 1], rule=lambda m, k: (m.a, m.b)[k].variance <= m.worst)
    m.fair = pyo.Objective(expr=m.worst)
    found = solve(m, heuristics=False)
    assert found.status == "optimal" and found.value == exactly(c * np.maximum(V, W)[FOUR].min())


def test_an_entropy_under_a_cap_on_the_variance():
    m, cap = model(covariance=1e-6 * C, s=4, targets=TARGETS), np.quantile(V[FOUR], 0.1)
    m.e = EntropyBlock(covariance=OTHER[:N, :N], x=m.a.x)
    m.cap, m.goal.expr = pyo.Constraint(expr=m.a.variance <= 1e-6 * cap), -m.e.entropy
    subsets = [x.nonzero()[0] for x in X[FOUR & (cap >= V)]]
    best = max(np.linalg.slogdet(OTHER[np.ix_(S, S)])[1] for S in subsets)
    assert solve(m).value == pytest.approx(-best, abs=2e-6)


@pytest.mark.parametrize("kind", ["copies", "rank", "constant", "smooth"])
def test_singular_covariances(kind):
    rng = np.random.default_rng(2)
    F, points = rng.normal(size=(N + 3, 5 if kind == "rank" else 20)), rng.random(N + 3)
    F[1], F[2] = F[0 if kind == "copies" else 1], F[2] * (kind != "constant")
    K = np.exp(-((points[:, None] - points) ** 2) / 0.1) if kind == "smooth" else F @ F.T
    truth = np.array([kriging_variance(K, x) for x in X[FOUR]])
    m = model(covariance=K, s=4, targets=TARGETS)
    found = solve(m, heuristics=False)
    assert found.status == "optimal" and found.value == pytest.approx(truth.min(), rel=1e-5)
    assert max(bound(m).value, bound(m, "best").value) <= truth.min()


@pytest.mark.parametrize("bits", [10, 20, 21, 22])
def test_a_result_is_for_the_data_as_given_or_names_the_noise_that_it_added(bits):
    """The first two candidates differ by a trace of the target, and together leave 1/16."""
    F = np.zeros((5, 5))
    F[[0, 1, 1, 2, 2, 3, 4, 4], [0, 0, 1, 1, 2, 3, 1, 4]] = 1, 1, 2.0**-bits, 1, 0.5, 1, 1, 0.25
    m = model(covariance=F @ F.T, s=2, targets=[4])
    results = [found := solve(m), bound(m), evaluate(m, [0, 1]), heuristic(m)]
    m.cap = pyo.Constraint(expr=m.a.variance <= 0.1)
    results.append(capped := solve(m))
    m.other = EntropyBlock(covariance=np.eye(3), s=1)
    results.append(solve(m))
    assert {own.message.count("added noise") for own in results} == {int(bits > 20)}
    if bits <= 20:
        assert found.value == pytest.approx(1 / 16) and capped.status == "optimal"
    else:
        noise = float(re.search(r"up to (\S+)\.", found.message)[1])
        least, most = (F @ F.T + k * noise * np.diag([1, 1, 1, 1, 0]) for k in (0.6, 1.5))
        pairs = [0, 1], [1, 2]
        low, high = (
            min(K[4, 4] - K[4, S] @ np.linalg.solve(K[np.ix_(S, S)], K[S, 4]) for S in pairs)
            for K in (least, most)
        )
        assert low - 1e-6 <= found.value <= high + 1e-6


def test_readings_that_determine_everything():
    found = solve(model(covariance=LowRank(np.random.default_rng(0).normal(size=(12, 3))), s=4))
    assert found.status == "optimal" and 0 <= found.value < 1e-10


@pytest.mark.parametrize("nugget", [0.0, 0.2])
@pytest.mark.parametrize("targets", [None, range(12, 40)])
def test_the_bound_for_many_candidates(nugget, targets, monkeypatch, steady_clock):
    monkeypatch.setattr(kriging.KrigingParams, "dense_order", 0)
    monkeypatch.setattr(kriging.KrigingParams, "cheap_loadings", 0)
    monkeypatch.setattr(spectral.ComponentsParams, "large_class", 15)
    monkeypatch.setattr("pyomo_mesp.bounds.working_set.pays", lambda n, s: True)
    sites = np.random.default_rng(3).random((40 if targets else 22, 2))
    covariance = Kernel(length_scale=0.4, nugget=nugget).covariance(sites, given=[[0.5, 0.5]])
    m, n = model(covariance=covariance, s=2, targets=targets), 12 if targets else 22
    pairs = np.eye(n)[list(itertools.combinations(range(n), 2))].sum(axis=1)
    truth, found = np.array([kriging_variance(covariance.matrix, x) for x in pairs]), bound(m)
    assert (found.cut.constant + pairs @ found.cut.slope <= truth).all()
    assert found.value > 0.6 * truth.min() and 0 <= heuristic(m, time_limit=0).bound <= truth.min()


@pytest.mark.parametrize("form", ["kernel", "low rank"])
def test_stand_ins_for_many_targets_steer_and_do_not_value(form, monkeypatch):
    cells = (np.mgrid[:24, :24].reshape(2, -1).T + 0.5) / 24
    covariance = Kernel(length_scale=0.3, nugget=0.05).covariance(cells, given=[[0.2, 0.3]])
    if form == "low rank":
        covariance = LowRank(np.cos(cells @ np.random.default_rng(0).normal(0, 4, (2, 12))), 0.1)
    best = heuristic(model(covariance=covariance, s=3)).value
    monkeypatch.setattr(loadings.LoadingsParams, "most_search_targets", 128)
    monkeypatch.setattr(loadings.LoadingsParams, "most_cached", 1000)
    monkeypatch.setattr(loadings.LoadingsParams, "batch_entries", 20_000)
    monkeypatch.setattr(kriging.KrigingParams, "replacement_loadings", 5000)
    monkeypatch.setattr("pyomo_mesp.heuristics.cores.CoreParams.many_variables", 500)
    found = heuristic(model(covariance=covariance, s=3))
    assert found.value == exactly(kriging_variance(covariance.matrix, chosen(found, 576)))
    assert found.value < 1.01 * best


def test_the_classical_designs_for_a_parabola():
    """A- and I-optimal designs put half the runs in the middle, and D-optimal ones a third."""
    levels, fine = np.linspace(-1, 1, 5), np.vander(np.linspace(-1, 1, 2001), 3)
    for targets, value in (("parameters", 1 / 3), (np.eye(3), 1 / 3), (fine, 4 / 15)):
        found = solve(model(candidates=np.vander(levels, 3), s=8, repeats=8, targets=targets))
        assert levels[found.selected].tolist() == [-1, -1, 0, 0, 0, 0, 1, 1]
        assert found.status == "optimal" and found.value == pytest.approx(value, rel=1e-3)


def test_raw_powers_of_years_under_a_budget():
    """With as many runs as parameters, the variance is the sum of squared Lagrange polynomials."""
    m = model(candidates=np.vander(np.arange(2000.0, 2021), 5), s=5)
    m.budget = pyo.Constraint(expr=sum(i * m.a.x[i] for i in range(21)) <= 12)

    def exact(S):
        terms = ([Fraction(t - j, i - j) for j in S if j != i] for i in S for t in range(21))
        return float(sum(np.prod(factors) ** 2 for factors in terms) / 21)

    best = min(exact(S) for S in itertools.combinations(range(8), 5) if sum(S) <= 12)
    found = solve(m)
    assert found.status == "optimal" and found.value == exactly(best)
    assert bound(m).value <= best


def test_targets_of_a_formula_take_the_candidates_levels_and_centre():
    runs = pd.DataFrame({"a": list("uvwuvwuvw"), "t": [0.0, 1, 2, 3, 5, 8, 9, 4, 6]})
    aims = pd.DataFrame({"t": [7.0, 10], "a": ["w", "w"]})
    A = np.column_stack((runs.a == "u", runs.a == "v", runs.a == "w", runs.t))
    for targets, rows in ((aims, [[0, 0, 1, 7.0], [0, 0, 1, 10]]), ([2, 3], A[[2, 3]])):
        m = model(candidates=runs, formula="a + center(t)", s=5, targets=targets)
        best = min(prediction_variance(A, 0, np.array(rows), x) for x in X[X.sum(axis=1) == 5])
        assert solve(m).value == exactly(best)
    with pytest.raises(InvalidInputError, match="to the targets"):
        model(candidates=runs, formula="a + t", s=5, targets=aims.assign(a="z"))


def test_a_mutable_prior_is_followed():
    A, m = np.random.default_rng(0).normal(size=(N, 3)), pyo.ConcreteModel()
    m.prior = pyo.Param(mutable=True, initialize=0.1)
    m.a = VarianceBlock(candidates=A, s=4, prior=m.prior)
    for m.prior.value in (0.1, 1e3):
        best = min(prediction_variance(A, m.prior.value * np.eye(3), A, x) for x in X[FOUR])
        assert solve(m).value == exactly(best)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "but not both"),
        ({"covariance": C, "candidates": C}, "but not both"),
        ({"covariance": C, "prior": 1}, "not for a covariance"),
        ({"covariance": C, "targets": []}, "at least one"),
        ({"covariance": C, "targets": ["far"]}, "not among the labels"),
        ({"covariance": np.diag([1.0, 2, 0]), "targets": 2}, "no variance"),
        ({"candidates": C[:, :2], "targets": np.eye(3)}, "each of the 2 parameters"),
        ({"candidates": C[:, :2], "targets": np.array([0, 1])}, "each of the 2 parameters"),
        ({"candidates": C[:, :2], "targets": [[np.nan, 1]]}, "NaN"),
        ({"candidates": C[:, :3]}, "cannot determine 3 parameters"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        VarianceBlock(s=2, **arguments)


def test_it_cannot_be_maximised():
    m = model(covariance=C, s=2)
    m.goal.sense = pyo.maximize
    with pytest.raises(InvalidInputError, match="Minimise a positive multiple"):
        solve(m)


def test_the_command_and_its_picture(tmp_path, capsys):
    def run(*words):
        assert main([*map(str, words), "--criterion", "variance"]) == 0
        return capsys.readouterr().out

    np.savetxt(path := tmp_path / "c.csv", 1e-8 * C, delimiter=",")
    best, words = 1e-8 * V[FOUR].min(), (path, "-s", 4, "--targets", "9,10,11")
    found = json.loads(run("solve", *words, "--json", "--plot", tmp_path / "search.png"))
    assert (found["value"], found["sense"]) == (exactly(best), "minimize")
    assert f"{best:.6g}" in run("sweep", *words) and "Lower bound" in run("bound", *words)
    A = np.random.default_rng(0).normal(size=(N, 3))
    np.savetxt(path, A, delimiter=",")
    best = min(prediction_variance(A, 0, A, x) for x in X[FOUR])
    assert json.loads(run("solve", path, "-s", 4, "--runs", "--json"))["value"] == exactly(best)
    from matplotlib.figure import Figure

    table = sweep(model(covariance=C, s=2), [1, 2])
    assert plot_entropy(table, ax=Figure().subplots()).get_ylabel() == "variance"


def test_a_proof_that_rounding_limits_says_so():
    """A constant of 1e11 leaves the kernel five digits. The variance is 1e-12 of the whole."""
    plain, swamped = (solve(model(covariance=C + k, s=4, targets=TARGETS)) for k in (0, 1e11))
    assert plain.status == swamped.status == "optimal" and not plain.message
    assert "only to within the gap" in swamped.message and swamped.efficiency < 0.9
    assert "-0.0" not in repr(solve(model(covariance=C, s=N + 3)))


def test_the_heuristic_rounds_a_relaxation_on_a_working_set(monkeypatch):
    from pyomo_mesp.criteria.variance.noise import VirtualNoise

    orders, at = [], VirtualNoise.at
    monkeypatch.setattr(
        VirtualNoise, "at", lambda own, x, psi: orders.append(len(x)) or at(own, x, psi)
    )
    sites = np.random.default_rng(0).random((600, 2))
    heuristic(model(covariance=Kernel(length_scale=0.5, nugget=0.05).covariance(sites), s=3))
    assert 0 < max(orders) < 600
