"""The pictures show the numbers that they were given."""

import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import random_covariance

import pyomo_mesp as mesp

Figure = pytest.importorskip("matplotlib.figure").Figure

PROBLEM = mesp.Problem(random_covariance(12, 0), 5)
TABLE = pd.DataFrame(
    {
        "s": [3, 1, 2, 4],
        "status": ["feasible", "optimal", "feasible", "infeasible"],
        "value": [2.0, 1.0, 1.5, -np.inf],
        "bound": [4.0, 1.0, 2.5, -np.inf],
        "gap": [2.0, 0.0, 1.0, 0.0],
    }
)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    # Bad text fails only when it is drawn.
    figure.savefig(io.BytesIO(), dpi=30)


def heights(line):
    return pytest.approx(list(line.get_ydata()), nan_ok=True)


def test_sites_with_awkward_labels(ax):
    labels = ["$a_1", r"$\nope{$", "_b", "007"]
    sites = pd.DataFrame({"lat": [60, 61, 59, 60], "lon": [179, -179, 178, 177]}, labels)
    assert mesp.plot_sites(sites, labels[:3], ax=ax) is ax
    assert ax.collections[1].get_offsets().tolist() == [[179, 60], [181, 61], [178, 59]]
    assert len(ax.texts) == 3 and ax.get_aspect() == pytest.approx(2)
    with pytest.raises(mesp.InvalidInputError, match="no coordinates for 8"):
        mesp.plot_sites(sites, [8], ax=ax)


def test_sites_on_a_line(ax):
    found = mesp.solve(PROBLEM)
    mesp.plot_sites(np.arange(12.0), found, ax=ax)
    assert ax.collections[1].get_offsets().tolist() == [[i, 0] for i in found.selected]


def test_entropy(ax):
    bound, value = mesp.plot_entropy(TABLE, ax=ax).lines
    assert heights(bound) == [1, 2.5, 4, np.nan] and heights(value) == [1, 1.5, 2, np.nan]


def test_gaps(ax):
    mesp.plot_gaps({"$_{$": TABLE, "_half": TABLE.assign(gap=TABLE.gap / 2)}, ax=ax)
    assert heights(ax.lines[1]) == [0, 0.5, 1, np.nan] and len(ax.get_legend().texts) == 2


def test_gap_decrease(ax):
    mesp.plot_gap_decrease(TABLE, TABLE.assign(gap=[0.5, 0, 1, 0])[::-1], ax=ax)
    assert heights(ax.lines[0]) == [np.nan, 0, 0.75, np.nan]


def test_scaling(ax):
    found = mesp.bound(PROBLEM)
    line = mesp.plot_scaling(found, ax=ax).lines[0]
    assert line.get_ydata()[0] == found.history[0].value - found.value > 0


def test_search(ax):
    found = mesp.solve(PROBLEM)
    bound, value = mesp.plot_search(found, ax=ax).lines
    assert (bound.get_ydata()[-1], value.get_ydata()[-1]) == (found.bound, found.value)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("first", "shown"), [(100, False), (3.5, True)])
def test_a_rough_first_bound_is_off_the_axis(ax, sign, first, shown):
    steps = [(-np.inf, first), (1, first), (1, 3), (2, 2)]
    history = tuple((t, t, sign * value, sign * bound) for t, (value, bound) in enumerate(steps))
    found = replace(mesp.Solution("optimal", [0], 2, 2, 0), history=history, seconds=3)
    low, high = mesp.plot_search(found, ax=ax).get_ylim()
    assert low < sign < high and low < 3 * sign < high and (low < sign * first < high) == shown


def test_refusals(monkeypatch):
    for plot in (mesp.plot_search, mesp.plot_scaling, mesp.plot_entropy, mesp.plot_gaps):
        with pytest.raises(mesp.InvalidInputError, match="Expected the result"):
            plot(PROBLEM)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(mesp.SolverUnavailableError, match=r'pip install "\.\[plot\]"'):
        mesp.plot_entropy(TABLE)
