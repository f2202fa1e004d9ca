"""A design's repeats, formula and matrices, in each way that they can be given."""

import itertools
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from criterion_models import design

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InvalidInputError,
    SolverUnavailableError,
    evaluate,
    solve,
)

RUNS = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)), list("abcde"), list("uvw"))
A, LIMITS = RUNS.to_numpy(), {"e": 3, "d": 1, "c": 2, "b": 3, "a": 1}
COUNTS = np.array(list(itertools.product(range(4), repeat=5)))
VALUES = np.array([design(A, 0, x) for x in COUNTS])
MATRICES = A[:, :, None] * A[:, None]


def gram(selected):
    return RUNS.loc[selected].T @ RUNS.loc[selected]


def model(**arguments):
    m = pyo.ConcreteModel()
    m.design = DOptimalBlock(**arguments)
    m.goal = pyo.Objective(expr=m.design.information, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("repeats", [LIMITS, pd.Series(LIMITS), [1, 3, 2, 1, 3], "param"])
@pytest.mark.parametrize("data", ["candidates", "matrices"])
def test_a_limit_for_each_candidate(repeats, data):
    m = pyo.ConcreteModel()
    m.most = pyo.Param(list(LIMITS), initialize=LIMITS)
    given = {data: RUNS if data == "candidates" else dict(zip(RUNS.index, MATRICES, strict=True))}
    m.design = DOptimalBlock(**given, s=7, repeats=m.most if isinstance(repeats, str) else repeats)
    m.goal = pyo.Objective(expr=m.design.information, sense=pyo.maximize)
    allowed = (COUNTS.sum(axis=1) == 7) & (COUNTS - [1, 3, 2, 1, 3] <= 0).all(axis=1)
    found, best = solve(m), VALUES[allowed].max()
    assert found.value == pytest.approx(best) == np.log(np.linalg.det(gram(found.selected)))
    pyo.SolverFactory("mesp").solve(m)
    chosen = (np.array([x.value for x in m.design.x.values()]) == COUNTS).all(axis=1)
    assert VALUES[chosen & allowed].tolist() == pytest.approx([best])


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        (lambda x: x["a"] == 2 * x["b"], COUNTS[:, 0] == 2 * COUNTS[:, 1]),
        (lambda x: x["a"] * x["c"] >= 5, COUNTS[:, 0] * COUNTS[:, 2] >= 5),
        (lambda x: sum(v**2 for v in x.values()) <= 14, (COUNTS**2).sum(axis=1) <= 14),
        (lambda x: x["b"] ** 2 >= x["b"] + 1, COUNTS[:, 1] >= 2),
    ],
)
def test_constraints_speak_of_the_counts(rule, holds):
    m = model(candidates=RUNS, s=8, repeats=3)
    m.rule = pyo.Constraint(expr=rule(m.design.x))
    found = solve(m)
    assert found.value == pytest.approx(VALUES[holds & (COUNTS.sum(axis=1) == 8)].max())
    assert found.status == "optimal" and evaluate(m, found).feasible


def test_evaluate_counts_a_run_beyond_its_limit():
    found = evaluate(model(candidates=RUNS, s=5, repeats=2), list("aaabd"))
    assert found.value == pytest.approx(design(A, 0, np.array([3, 1, 0, 1, 0])))
    assert found.broken == ("x[a]",) and found.selected == list("aaabd")


def test_a_prior_goes_by_the_names_of_the_formulas_terms():
    prior = pd.DataFrame(np.diag([2.0, 5.0]), ["u", "Intercept"], ["u", "Intercept"])
    found = evaluate(model(candidates=RUNS, formula="u", prior=prior, s=1), ["a"])
    assert found.value == pytest.approx(np.log(10 + 2 + 5 * A[0, 0] ** 2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *(({"repeats": bad}, "whole number") for bad in (0, 1.5, True, np.inf, [1, 2], "two")),
        ({"repeats": {"a": 2}}, "no limit for the candidate 'b'"),
        ({"repeats": 10**7, "s": None}, "above the limit"),
        ({"repeats": 2, "s": 11}, "out of range.*repeats=11"),
        ({"matrices": MATRICES}, "not both"),
        ({"candidates": None}, "Give candidates"),
        ({"candidates": None, "matrices": A}, "m by m"),
        ({"candidates": None, "matrices": [np.eye(2), np.eye(3)]}, "one size"),
        ({"candidates": None, "matrices": -MATRICES}, "semidefinite"),
        ({"candidates": None, "matrices": np.triu(MATRICES)}, "symmetric"),
        ({"candidates": None, "matrices": MATRICES * np.nan}, "NaN"),
        ({"candidates": None, "matrices": MATRICES, "s": 2}, "at least 3"),
        ({"candidates": RUNS.assign(u="text")}, "formula"),
        ({"candidates": A, "formula": "u"}, "DataFrame"),
        ({"candidates": RUNS.assign(u=np.nan), "formula": "u"}, "cannot be applied"),
        ({"formula": "u + t"}, "The factors are 'u', 'v', 'w'"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        DOptimalBlock(**{"candidates": RUNS, "s": 4} | arguments)


def test_counts_cannot_be_shared_with_an_entropy():
    m = model(candidates=A, s=4, repeats=2)
    with pytest.raises(InvalidInputError, match="must be binary"):
        EntropyBlock(covariance=np.eye(5), x=m.design.x)


def test_a_formula_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(SolverUnavailableError, match=r"\[formula\]"):
        DOptimalBlock(candidates=RUNS, s=4, formula="u")
