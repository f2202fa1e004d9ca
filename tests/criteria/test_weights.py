"""Weights on the targets of a variance, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from synthetic_fields import variances_given

import pyomo_mesp as mesp
from pyomo_mesp import InvalidInputError, Kernel, LowRank, VarianceBlock
from pyomo_mesp.criteria.variance.kriging import KrigingParams
from pyomo_mesp.criteria.variance.loadings import LoadingsParams

RNG = np.random.default_rng(0)
NAMES = list("abcdefghijklmn")
SITES = pd.DataFrame(RNG.random((14, 2)), NAMES, ["x", "y"])
KERNEL = Kernel(length_scale=0.3, nugget=0.1)
C = pd.DataFrame(np.array(KERNEL.covariance(SITES)), NAMES, NAMES)
PEOPLE = pd.Series(RNG.pareto(0.8, 14).round(1), NAMES)
TARGETS = ["n", "k", "m", "l"]


def model(covariance=C, s=3, **options):
    m = pyo.ConcreteModel()
    m.d = VarianceBlock(covariance=covariance, s=s, **options)
    return m


def best(K, weights, candidates, s=3):
    subsets = map(list, combinations(candidates, s))
    return min(np.average(variances_given(np.array(K), k), weights=weights) for k in subsets)


@pytest.mark.parametrize(
    "options",
    [
        {"targets": dict(PEOPLE[TARGETS])},
        {"targets": TARGETS, "weights": PEOPLE[::-1]},
        {"targets": TARGETS, "weights": 1e6 * PEOPLE[TARGETS].to_numpy()},
        {"targets": TARGETS, "weights": PEOPLE.tolist()},
    ],
)
def test_each_way_to_weight_named_targets(options):
    expected = best(C, PEOPLE.where(PEOPLE.index.isin(TARGETS), 0), range(10))
    assert mesp.solve(m := model(**options)).value == pytest.approx(expected)
    assert mesp.sweep(m, [3], exact=True)["error"][0] ** 2 == pytest.approx(expected)


def test_a_mutable_param_of_weights_is_followed():
    m = pyo.ConcreteModel()
    m.people = pyo.Param(NAMES, initialize=dict(PEOPLE), mutable=True)
    m.d = VarianceBlock(covariance=C, s=3, weights=m.people)
    m.people["a"] = 500
    assert mesp.solve(m).value == pytest.approx(best(C, [500, *PEOPLE[1:]], range(14)))


@pytest.mark.parametrize("low_rank", [False, True])
def test_sketches_and_the_spectral_bound_respect_weights(monkeypatch, low_rank):
    monkeypatch.setattr(KrigingParams, "dense_order", 4)
    monkeypatch.setattr(LoadingsParams, "most_search_targets", 8)
    K = LowRank(RNG.normal(size=(14, 5)), 0.2) if low_rank else KERNEL.covariance(SITES)
    m = model(K, weights=PEOPLE.to_numpy())
    expected = best(K, PEOPLE, range(14))
    quick = mesp.heuristic(m)
    assert quick.bound <= expected + 1e-9 and quick.value <= 1.1 * expected
    assert mesp.solve(m).value == pytest.approx(expected)


def test_sites_at_one_place_differ_by_their_weights():
    K = KERNEL.covariance(SITES.to_numpy()[[0, 1, 2] * 3])
    weights = [1, 1, 1, 1, 1, 9, 30, 1, 1]
    found = mesp.solve(model(K, 2, weights=weights), heuristics=False)
    assert found.value == pytest.approx(best(K, weights, range(9), 2))


@pytest.mark.parametrize("targets", [None, "parameters", [4, 0, 7]])
def test_a_design_s_weights(targets):
    A = RNG.normal(size=(8, 3))
    rows = A if targets is None else np.eye(3) if targets == "parameters" else A[targets]
    weights = np.arange(1.0, len(rows) + 1) ** 3
    inverses = (np.linalg.inv(A[k].T @ A[k]) for k in map(list, combinations(range(8), 4)))
    expected = min(np.average(np.diag(rows @ V @ rows.T), weights=weights) for V in inverses)
    options = {"targets": targets, "weights": weights}
    if isinstance(targets, list):
        options = {"targets": dict(zip(targets, weights, strict=True))}
    assert mesp.solve(model(None, 4, candidates=A, **options)).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": PEOPLE[1:]}, "no value for 'a'"),
        ({"weights": -PEOPLE - 1}, "at least 0"),
        ({"weights": PEOPLE * np.nan}, "finite"),
        ({"weights": 0 * PEOPLE}, "all 0"),
        ({"weights": [1, 2]}, "shape"),
        ({"weights": PEOPLE, "targets": {"a": 1}}, "weights already"),
        ({"weights": [1, 2], "targets": ["a", "a"]}, "twice"),
    ],
)
def test_weights_that_are_refused(options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        model(**options)


def test_the_information_does_not_drop_weights():
    with pytest.raises(InvalidInputError, match="no weights"):
        pyo.ConcreteModel().d = mesp.InformationBlock(covariance=C, s=2, targets={"a": 3, "b": 1})


def test_the_share_of_the_possible_reduction_is_certified():
    found = mesp.heuristic(model(weights=PEOPLE))
    before = np.diag(C).mean()
    assert found.reduction == pytest.approx((before - found.value) / (before - found.bound))
    assert found.reduction <= (before - found.value) / (before - best(C, PEOPLE, range(14)))
    assert found.status == "feasible" and "of the greatest possible" in repr(found)
