"""Linear cuts hold at every subset, and ``mesp.linearize`` lets any solver read the model."""

import pickle

import conformance
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import awkward, entropies, kernel
from pyomo.gdp import Disjunct
from reference import brute_force

from pyomo_mesp import DOptimalBlock, EntropyBlock, InvalidInputError, Problem, solve
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.bounds.chain_rule import ChainRule
from pyomo_mesp.bounds.linearization import Linearization

LINEARIZE = pyo.TransformationFactory("mesp.linearize")


@pytest.mark.parametrize("kind", ["plain", "kernel", "duplicates", "graded", "huge"])
def test_the_chain_rule_bounds_every_subset_and_is_exact_at_its_own(kind):
    C, most = awkward(kind, 0, 7)
    subsets, exact = entropies(C, min(most, 4))
    rule = ChainRule(open_target(Problem(C, 2))[0].criterion.minors().C)
    points = [*np.random.default_rng(0).random((5, 7)), *subsets]
    cuts = rule.pairs(3, 0.0) + [cut for x in points for cut in rule.cuts(x)]
    for x, value in zip(subsets, exact, strict=True):
        losses = np.zeros(7)
        np.maximum.at(losses, [k.variable for k in cuts], [k.least_loss(x) for k in cuts])
        bound = x @ rule.log_variances - losses.sum()
        assert bound >= value
        assert bound <= value + 1e-5 or kind in ("kernel", "duplicates")


@pytest.mark.parametrize("size", [conformance.S, None])
@pytest.mark.parametrize(
    "name", ["entropy", "low-rank", "unchosen", "targets", "limits", "kriging"]
)
def test_every_row_holds_at_every_subset(name, size):
    criterion = open_target(conformance.model(name, "plain")[0])[0].criterion
    cuts = Linearization(criterion, size)
    allowed = size == conformance.SIZES if size else conformance.SIZES > 0
    chosen = conformance.X[allowed & (conformance.values(name) > -np.inf)][::3] > 0
    rows = cuts.first_rows() + cuts.rows_near(np.linspace(0.1, 0.9, criterion.n))
    rows += [row for own in chosen[::10] for row in cuts.rows_at(own)]
    for own in chosen:
        point = cuts.point(own)
        assert (cuts.lower <= point).all() and (point <= cuts.upper).all()
        assert max(row.excess(point) for row in rows) <= 1e-7


@pytest.mark.parametrize(
    "name, shape", [("entropy", "rules"), ("limits", "rules"), ("i-optimal", "opening")]
)
def test_solving_and_linearizing_in_turn_closes_the_gap(name, shape):
    model, worth = conformance.model(name, shape)
    highs = pyo.SolverFactory("highs")
    for _ in range(40):
        LINEARIZE.apply_to(model)
        highs.solve(model, options={"mip_rel_gap": 0})
        assert pyo.value(model.goal) >= worth.max() - 1e-6
        if pyo.value(model.goal) <= worth.max() + 1e-5:
            break
    assert pyo.value(model.goal) == pytest.approx(worth.max(), abs=1e-5)
    assert solve(model).value == pytest.approx(worth.max(), abs=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_the_model_can_be_written(suffix, tmp_path):
    original = Problem(kernel(8, 0), 3).to_pyomo()
    path = str(tmp_path / f"model.{suffix}")
    LINEARIZE.create_using(original).write(path)
    assert original.design.greybox.active and original.design.component("cuts") is None
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    best = brute_force(kernel(8, 0), 3)
    assert best - 1e-6 <= highs.getObjectiveValue() <= best + 0.1


def test_the_cuts_follow_a_mutable_size():
    model = pyo.ConcreteModel()
    model.s = pyo.Param(initialize=2, mutable=True)
    model.d = EntropyBlock(covariance=4 * kernel(8, 0), s=model.s)
    model.goal = pyo.Objective(expr=model.d.entropy, sense=pyo.maximize)
    for size in (2, 5, 1):
        LINEARIZE.apply_to(model)
        model.s = size
        pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
        assert model.d.entropy.value >= brute_force(4 * kernel(8, 0), size) - 1e-6


def test_refusals():
    with pytest.raises(InvalidInputError, match="no active block"):
        LINEARIZE.apply_to(pyo.ConcreteModel())
    with pytest.raises(InvalidInputError, match="no option 'rounds'"):
        LINEARIZE.apply_to(Problem(np.eye(3), 1).to_pyomo(), rounds=3)


def test_a_linearized_model_pickles_and_keeps_what_was_fixed_in_its_box():
    C = kernel(8, 0)
    model = Problem(C, 3).to_pyomo()
    first = solve(model).selected[0]
    model.design.greybox.inputs[f"x{first}"].fix(0)
    model = pickle.loads(pickle.dumps(LINEARIZE.create_using(model)))
    pyo.SolverFactory("highs").solve(model)
    assert model.design.x[first].value == 0
    assert model.design.entropy.value >= brute_force(C, 3, lambda x: not x[first]) - 1e-6


def test_what_would_make_the_cuts_wrong_is_refused():
    model = pyo.ConcreteModel()
    model.prior = pyo.Param(initialize=1.0, mutable=True)
    model.d = DOptimalBlock(candidates=conformance.RUNS, prior=model.prior, s=4)
    model.stray = pyo.Constraint(expr=model.d.greybox.outputs["entropy"] <= 1)
    with pytest.raises(InvalidInputError, match="stray uses a variable that is private"):
        LINEARIZE.apply_to(model)
    model.stray.deactivate()
    LINEARIZE.apply_to(model)
    model.prior = 50.0
    for call in (solve, LINEARIZE.apply_to):
        with pytest.raises(InvalidInputError, match="changed after mesp.linearize"):
            call(model)


def test_indexed_blocks_and_a_block_in_a_disjunct():
    model = pyo.ConcreteModel()
    model.d = EntropyBlock([1, 2], covariance=kernel(5, 0), s=2)
    model.option = Disjunct()
    model.option.d = EntropyBlock(covariance=kernel(5, 1), s=2)
    LINEARIZE.apply_to(model.d)
    assert not model.d[2].greybox.active and model.option.d.greybox.active
    LINEARIZE.apply_to(model)
    assert not model.option.d.greybox.active
