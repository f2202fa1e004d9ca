"""Earlier runs, the run sheet, the parameters' standard errors, and what a formula means."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_mesp import DOptimalBlock, InvalidInputError, VarianceBlock, evaluate, solve

pytest.importorskip("formulaic")

RUNS = pd.DataFrame(itertools.product("uvw", (1, 2, 4, 8)), columns=["oven", "t"])


def model(block=DOptimalBlock, candidates=RUNS, **arguments):
    m = pyo.ConcreteModel()
    m.d = block(candidates=candidates, **arguments)
    return m


def coded(runs, *more):
    return np.column_stack((np.ones(len(runs)), runs.oven == "v", runs.oven == "w", runs.t, *more))


def best_of(A, s, known=0):
    subsets = itertools.combinations(range(len(A)), s)
    return max(np.linalg.slogdet(known + A[[*k]].T @ A[[*k]])[1] for k in subsets)


@pytest.mark.parametrize("form", ["factors", "rows", "labels"])
def test_earlier_runs_need_not_be_candidates(form):
    done = pd.DataFrame({"t": [3.5, 1, 1], "response": [7, 8, 9], "oven": list("wvv")})
    done = RUNS.iloc[[0, 0, 11]] if form == "labels" else done
    given = {"factors": done, "rows": coded(done), "labels": [0, 0, 11]}[form]
    found = solve(m := model(formula="oven + t", s=2, done=given))
    assert found.value == pytest.approx(best_of(coded(RUNS), 2, coded(done).T @ coded(done)))
    X = np.vstack((coded(done), coded(RUNS)[found.selected]))
    errors = [k.standard_error for k in evaluate(m, found).parameters]
    assert errors == pytest.approx(np.sqrt(np.linalg.inv(X.T @ X).diagonal()))


def test_earlier_runs_of_raw_calendar_years_keep_their_digits():
    years = np.vander(np.arange(2000.0, 2012), 5)
    found = evaluate(model(candidates=years[3:], done=years[:3], s=2), [2, 8])
    pairs = itertools.combinations((0, 1, 2, 5, 11), 2)
    assert found.value == pytest.approx(2 * sum(np.log(j - i) for i, j in pairs), abs=1e-7)


def test_earlier_runs_as_matrices_and_none_at_all():
    A = coded(RUNS)
    F = A[:, :, None] * A[:, None]
    found = solve(model(candidates=None, matrices=F, done=F[:1] + F[5:6], s=2))
    assert found.value == pytest.approx(best_of(A, 2, F[0] + F[5]))
    for nothing in ([], RUNS[:0]):
        assert solve(model(formula="oven + t", done=nothing, s=4)).value == pytest.approx(
            best_of(A, 4)
        )


@pytest.mark.parametrize(
    ("done", "cause"),
    [
        (pd.DataFrame({"t": [1], "oven": ["z"]}), "runs that are done"),
        (pd.DataFrame({"t": [np.nan], "oven": ["u"]}), "runs that are done"),
        (pd.DataFrame({"t": [1]}), "oven"),
        (np.ones((2, 3)), "4 parameters"),
        ([99], "not among the labels"),
    ],
)
def test_bad_earlier_runs_are_refused(done, cause):
    with pytest.raises(InvalidInputError, match=cause):
        model(formula="oven + t", s=4, done=done)


@pytest.mark.parametrize("block", [DOptimalBlock, VarianceBlock])
def test_the_run_sheet_and_the_variance_inflation(block):
    m = model(block, formula="oven + t + I(t**2)", s=9, repeats=3)
    found = solve(m)
    assert m.d.parameters == ["Intercept", "oven[T.v]", "oven[T.w]", "t", "I(t ** 2)"]
    sheet = m.d.run_sheet(found, seed=1)
    assert sorted(sheet.candidate) == found.selected and list(sheet.index) == list(range(1, 10))
    assert (sheet[["oven", "t"]].to_numpy() == RUNS.loc[sheet.candidate].to_numpy()).all()
    assert sheet.equals(m.d.run_sheet(found.selected, seed=1))
    assert not sheet.equals(m.d.run_sheet(found, seed=2))
    intercept, *others = evaluate(m, found).parameters
    correlations = np.corrcoef(coded(sheet, sheet.t**2)[:, 1:].T)
    assert [k.inflation for k in others] == pytest.approx(np.linalg.inv(correlations).diagonal())
    assert np.isnan(intercept.inflation) and "variance inflation" in repr(evaluate(m, found))


def test_a_covariance_has_no_runs():
    m = model(VarianceBlock, None, covariance=np.eye(3), s=1)
    assert m.d.parameters == [] and evaluate(m, [0]).parameters == ()
    with pytest.raises(InvalidInputError, match="no runs"):
        m.d.run_sheet([0])


def test_small_integers_do_not_overflow():
    runs = pd.DataFrame({"t": np.array([100, 150, 200, 250, 300], np.int16)})
    found = solve(model(candidates=runs, formula="t + I(t**2)", s=3))
    assert found.value == pytest.approx(best_of(np.vander(runs.t.to_numpy(float), 3), 3))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_categorical_in_any_dtype(dtype):
    runs = RUNS.assign(oven=RUNS.oven.map({"u": "1", "v": "2", "w": "10"}).astype(dtype))
    assert solve(model(candidates=runs, formula="oven + t", s=5)).value == pytest.approx(
        best_of(coded(RUNS), 5)
    )


def test_whole_levels_keep_their_names():
    assert model(formula="C(t)", s=4).d.parameters[1:] == ["C(t)[T.2]", "C(t)[T.4]", "C(t)[T.8]"]


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I(t - t.mean())", lambda t: t - 3.75),
        ("I((`t` - np.mean(`t`))**2)", lambda t: (t - 3.75) ** 2),
        ("{t / max(t)}", lambda t: t / 8),
        ("I(np.log(t) - np.log(t).min())", np.log),
        ("center(t)", lambda t: t - 3.75),
    ],
)
def test_targets_are_coded_as_the_candidates_were(formula, column):
    targets = pd.DataFrame({"t": [0.5, 20]})
    m = model(VarianceBlock, formula=f"0 + {formula}", targets=targets, s=1)
    expected = (column(targets.t) ** 2).mean() / column(8.0) ** 2
    assert evaluate(m, [3]).value == pytest.approx(expected)


def test_targets_take_a_numeric_category_from_the_candidates():
    runs = RUNS.assign(t=RUNS.t.astype("category"))
    m = model(VarianceBlock, runs, formula="t", targets=pd.DataFrame({"t": [8]}), s=5)
    assert evaluate(m, [0, 1, 2, 3, 7]).value == pytest.approx(0.5)
    with pytest.raises(InvalidInputError, match="level 3"):
        model(VarianceBlock, runs, formula="t", targets=pd.DataFrame({"t": [3]}), s=5)


def test_a_term_that_depends_on_the_other_runs_cannot_code_targets():
    with pytest.raises(InvalidInputError, match="depend on the other runs"):
        model(VarianceBlock, formula="I(t.rank())", targets=pd.DataFrame({"t": [3]}), s=3)


@pytest.mark.parametrize("response", [np.arange(12.0) ** 2, np.nan])
def test_the_response_is_no_factor(response):
    m = model(candidates=RUNS.assign(y=response), formula="y ~ .", s=4)
    assert m.d.parameters == ["Intercept", "oven[T.v]", "oven[T.w]", "t"]


@pytest.mark.parametrize("square", ["t^2", "t**2", "t * t", "t:t", "(t)^2", "`t` ** 2"])
def test_a_square_that_vanishes_is_pointed_out(square):
    with pytest.warns(UserWarning, match=r"I\(`?t`?\*\*2\)"):
        model(formula=f"oven + t + {square}", s=5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ["(oven + t)**2", "t + I(t**2)", "t + {t * t}", "t * I(t**2)"])
def test_real_powers_pass(formula):
    assert len(model(formula=formula, s=8).d.parameters) > 2


def test_an_exclusive_or_is_refused():
    with pytest.raises(InvalidInputError, match=r"Write t\*\*2"):
        model(formula="t + I(t^2)", s=3)


def test_columns_named_like_functions():
    runs = RUNS.rename(columns={"oven": "I", "t": "C"})
    m = model(candidates=runs, formula="C(I) + C + I(C**2)", s=6)
    assert m.d.parameters[1:] == ["C(I)[T.v]", "C(I)[T.w]", "C", "I(C ** 2)"]
    assert solve(m).value == pytest.approx(best_of(coded(RUNS, RUNS.t**2), 6))


@pytest.mark.parametrize("decimals", [2, 3, 6, 20])
def test_a_mixture_with_an_intercept_is_refused_however_it_is_rounded(decimals):
    shares = np.array([k for k in itertools.product(range(7), repeat=3) if sum(k) == 6]) / 6
    runs = pd.DataFrame(shares.round(decimals), columns=["a", "b", "c"])
    with pytest.raises(InvalidInputError, match=r"'Intercept', 'a', 'b', 'c'.*add - 1"):
        model(candidates=runs, formula="(a + b + c)**2", s=7)
    assert len(model(candidates=runs, formula="(a + b + c)**2 - 1", s=7).d.parameters) == 6


@pytest.mark.parametrize(
    "t",
    [np.arange(1, 8) / 10, np.arange(101) / 100, np.arange(1900, 2001, 5), [0, 1, 10, 100, 1000]],
)
def test_high_powers_of_exact_levels_are_not_taken_for_rounding(t):
    formula = "t + I(t**2) + I(t**3) + I(t**4)"
    assert len(model(candidates=pd.DataFrame({"t": t}), formula=formula, s=5).d.parameters) == 5


def test_no_collection_of_earlier_runs_is_ignored():
    A = coded(RUNS)
    F = A[:, :, None] * A[:, None]
    best = pytest.approx(best_of(A, 2, F[0] + F[5]))
    assert solve(model(candidates=A, done={0, 5}, s=2)).value == best
    assert solve(model(candidates=None, matrices=F, done={"a": F[0], "b": F[5]}, s=2)).value == best
    for done in ({0: 2}, RUNS.to_dict("list"), [[1, 0, 0, 1], [1]]):
        with pytest.raises(InvalidInputError, match="done"):
            model(formula="oven + t", s=4, done=done)


def test_labels_that_are_tuples_are_not_taken_for_rows():
    A = np.random.default_rng(0).normal(size=(4, 2))
    table = pd.DataFrame(A, pd.MultiIndex.from_product([[0, 1], [0, 1]]))
    found = solve(model(candidates=table, done=[(0, 0), (1, 1)], s=1))
    assert found.value == pytest.approx(best_of(A, 1, A[::3].T @ A[::3]))
    found = solve(model(VarianceBlock, table, targets=[(1, 1)], s=4))
    assert found.value == pytest.approx(A[3] @ np.linalg.solve(A.T @ A, A[3]))


@pytest.mark.parametrize("names", [None, ["u", "v"]])
def test_a_run_sheet_can_be_passed_as_the_earlier_runs_without_a_formula(names):
    A = np.random.default_rng(0).normal(size=(5, 2))
    candidates = pd.DataFrame(A, columns=names) if names else A
    sheet = model(candidates=candidates, s=2).d.run_sheet([1, 3]).iloc[:, ::-1]
    found = solve(model(candidates=candidates, done=sheet, s=1))
    assert found.value == pytest.approx(best_of(A, 1, A[1::2].T @ A[1::2]))
    with pytest.raises(InvalidInputError, match="done"):
        model(candidates=candidates, done=pd.DataFrame(np.ones((1, 3))), s=1)


def test_targets_are_scaled_as_the_formula_says():
    found = solve(model(VarianceBlock, formula="3:t - 1", targets=RUNS[["t"]][3:4], s=1))
    assert found.value == pytest.approx(1)


@pytest.mark.parametrize("level", ["False", np.nan, 0.5])
def test_a_factor_that_is_true_or_false_takes_nothing_else(level):
    with pytest.raises(InvalidInputError, match="True or False"):
        model(
            candidates=RUNS.assign(on=RUNS.t > 2),
            formula="on",
            s=2,
            done=pd.DataFrame({"on": [level]}),
        )


def test_only_a_bare_tilde_marks_the_response():
    runs = RUNS.rename(columns={"t": "t~1"})
    m = model(candidates=runs, formula="y ~ `t~1` + I(~(oven == 'u'))", s=3)
    assert len(m.d.parameters) == 3
    for formula in ("y ~ t ~ oven", "t | oven"):
        with pytest.raises(InvalidInputError, match="one"):
            model(formula=formula, s=4)


@pytest.mark.parametrize("formula", ["name", "y ~ .", "C(number)", "C(low) * C(high, contr.sum)"])
def test_a_formula_with_too_many_parameters_is_refused_before_it_is_applied(formula):
    runs = pd.DataFrame({"number": np.arange(10_000)})
    runs = runs.assign(name=runs.number.astype(str), low=runs.number % 100, high=runs.number // 100)
    with pytest.raises(InvalidInputError, match="above the limit of 6,000"):
        model(candidates=runs, formula=formula, s=10_000)
