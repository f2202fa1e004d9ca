"""The tables of a subtracted log-determinant, against plain regressions and exact fractions."""

import os

import numpy as np
import pytest
from exact_values import about, alone
from exact_values import ldet as exact_ldet
from reference import subsets
from target_models import MATRICES, SHAPES, joint, target_model, towns

from pyomo_mesp import InformationBlock, bound, fix_variables, solve
from pyomo_mesp.criteria.information.criterion import information
from pyomo_mesp.problem.residual import standardised
from pyomo_mesp.problem.subtracted import Subtracted

COMPILED = True
N = 7


def entries(R, seed):
    """Each table's value for each setting that is kept, and the variables that it conditions on."""
    from pyomo_mesp.bounds.cluster.compiled.entries import subtract_variances

    rng, members, masks = np.random.default_rng(seed), np.zeros((N, 31), np.int64), []
    sizes = 1 + rng.integers(np.arange(N) // 2, np.arange(N) + 1)
    for i, size in enumerate(sizes):
        members[i, :size] = [i, *np.sort(rng.permutation(i)[: size - 1])[::-1]]
        masks.append(np.flatnonzero(rng.random(2**size) < 0.7).astype(np.int32))
    starts = np.cumsum([0, *map(len, masks)])
    out, T = np.zeros(starts[-1]), Subtracted.of(standardised(R, -1.0)[0]).T
    subtract_variances(T, 2.0, out, members, sizes, np.concatenate(masks), starts, 0, len(sizes))
    for i, own in enumerate(masks):
        for mask, value in zip(own, out[starts[i] :], strict=False):
            unchosen = [members[i, j] for j in range(sizes[i]) if not mask >> j & 1]
            yield value / 2, i, None if i in unchosen else sorted(set(range(i)) - set(unchosen))


def smooth(order, seed, nugget):
    sites = np.random.default_rng(seed).random(order)
    return np.exp(-((sites[:, None] - sites) ** 2)) + nugget * np.eye(order)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("nugget", [1e-1, 1e-5, 1e-9, 1e-12])
def test_entries_lie_just_above_the_exact_ones(nugget, seed):
    R = smooth(N, seed, nugget)
    for value, i, given in entries(R, seed):
        if given is None:
            assert value == 0
            continue
        without, within = (exact_ldet(R[np.ix_(S, S)]) for S in (given, [*given, i]))
        assert 0 <= value - (without - within + np.log(R[i, i])) < 1e-12 / nugget


@pytest.mark.parametrize("nugget", [1e-2, 1e-5, 1e-7, 1e-11])
def test_the_cut_lies_above_exact_values(nugget):
    C, X, U = smooth(N + 2, 3, nugget), subsets(N, 3), [N, N + 1]
    values = np.array([about(C, np.flatnonzero(x).tolist(), U) for x in X])
    found = bound(alone(InformationBlock(covariance=C, s=3, targets=U)), "cluster")
    assert found.certified and (found.cut.constant + X @ found.cut.slope >= values).all()
    assert (information(C, U).minors() is None) == (nugget < 1e-9)


def test_a_singular_matrix_has_no_tables():
    assert information(joint("copy", 9, 0), [7, 8]).minors() is None


@pytest.mark.parametrize("seed", range(int(os.environ.get("MESP_TARGET_MODELS", 6))))
def test_bounds_and_fixing_in_every_shape_of_model(seed, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.bound.ClusterBound.pays", lambda *_: True)
    monkeypatch.setattr("pyomo_mesp.methods.tree.fixing.Fixer._children", lambda *_: [])
    kind, shape = MATRICES[seed % len(MATRICES)], SHAPES[seed % len(SHAPES)]
    model, X, values = target_model(kind, shape, seed + 1000)
    found = bound(model, "cluster", max_iter=12)
    assert found.certified and found.value >= values.max()
    floor = values.max() - 0.01
    fixed, good = fix_variables(model, incumbent=floor), X[values >= floor + 1e-9]
    assert good[:, fixed.ones].all() and not good[:, fixed.zeros].any()


def test_the_tables_close_most_of_the_gap():
    model = towns(6, 12, 40)
    best = solve(model).value
    assert 0 <= bound(model, "cluster").value - best < (bound(model).value - best) / 10
