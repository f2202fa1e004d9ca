"""Bounds against the published tables and the reference values that come with the data."""

import pytest
from reference import benchmark, needs_data, side_constraints, table

from pyomo_mesp import Problem, bound
from pyomo_mesp.covariances.dense import Covariance

pytestmark = needs_data


@pytest.mark.parametrize("n", [63, 90, 124])
def test_every_published_row(n):
    C = Covariance(benchmark(n))
    for row in table("published_bounds").query(f"n == {n}").itertuples():
        for name in ("linx_ordinary", "ddfact", "ddfact_comp"):
            found = bound(Problem(C, row.s), name.split("_o")[0].replace("_", "-"), "ordinary")
            assert found.status == "optimal", (row.s, name)
            assert found.value == pytest.approx(getattr(row, name), abs=1e-5), (row.s, name)


def test_ddfact_at_order_2000():
    C = Covariance(benchmark(2000))
    for row in table("published_bounds").query("n == 2000").itertuples():
        found = bound(Problem(C, row.s), "ddfact")
        assert found.status == "optimal"
        assert found.value == pytest.approx(row.ddfact, abs=1e-4), row.s


def test_reference_linx():
    for row in table("prototype_linx").itertuples():
        rows = side_constraints(row.n) if row.constrained else ()
        for scaling in ("ordinary", "generalized", "double"):
            found = bound(Problem(benchmark(row.n), row.s, *rows), "linx", scaling)
            assert found.value == pytest.approx(getattr(row, f"linx_{scaling}"), abs=1e-4)


@pytest.mark.parametrize(
    "n, s, name, plain, scaled",
    [
        (63, 10, "ddfact", -18.40029, -18.44488),
        (63, 10, "ddfact-comp", -16.03176, -16.36997),
        (90, 40, "ddfact", 210.78360, 210.76220),
        (90, 40, "ddfact-comp", 212.83624, 212.68757),
        (124, 40, "ddfact", 131.44853, 130.16214),
        (124, 40, "ddfact-comp", 134.30239, 132.21211),
    ],
)
def test_constrained_ddfact(n, s, name, plain, scaled):
    problem = Problem(benchmark(n), s, *side_constraints(n))
    assert bound(problem, name, "none").value == pytest.approx(plain, abs=1e-4)
    assert bound(problem, name).value <= scaled + 1e-4


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("n", [63, 90, 124])
def test_the_saddle_converges_on_every_s(n, constrained):
    C = Covariance(benchmark(n))
    low, high = {63: (3, 52), 90: (4, 87), 124: (11, 110)}[n] if constrained else (1, n - 1)
    for s in range(low, high + 1):
        problem = Problem(C, s, *(side_constraints(n) if constrained else ()))
        general, double = bound(problem), bound(problem, scaling="double")
        assert general.status == double.status == "optimal", s
        assert double.value <= general.value + 1e-6


@pytest.mark.parametrize("pair", ["ddfact+ddfact_comp", "ddfact+linx", "ddfact_comp+linx"])
def test_published_mixes(pair):
    C, rows = Covariance(benchmark(124)), table("published_mixing")
    for s, published in zip(rows["s"], rows[pair], strict=True):
        found = bound(Problem(C, s), pair.replace("_", "-").split("+"), "ordinary")
        assert found.value <= published + 1e-4, s


@pytest.mark.parametrize(("s", "at_most"), [(68, 338.0776), (75, 368.0026), (81, 392.7532)])
def test_the_augmented_scaling_converges_where_it_is_far_from_convex(s, at_most):
    found = bound(Problem(benchmark(90), s, *side_constraints(90)), "augmented")
    assert found.status == "optimal" and found.value <= at_most


def test_trust_constr_reuses_its_active_set(monkeypatch):
    from pyomo_mesp.bounds.solvers import trust_constr

    barriers, minimise = [], trust_constr._minimise

    def counting(*arguments, **settings):
        barriers.append("bounds" in settings)
        return minimise(*arguments, **settings)

    monkeypatch.setattr(trust_constr, "_minimise", counting)
    problem = Problem(benchmark(63)[:25, :25], 10)
    found = bound(problem, solver="trust-constr")
    assert found.status == "optimal" and found.value == pytest.approx(
        bound(problem).value, abs=1e-5
    )
    assert sum(barriers) < len(found.history) / 2
