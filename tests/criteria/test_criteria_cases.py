"""The criteria on known answers, on singular and bad input, and from the command."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import kernel
from common import kernel as spatial
from criterion_models import about_targets, about_the_rest, criterion_model, design
from reference import DATA, derivative, needs_data, random_covariance, subsets

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InformationBlock,
    InvalidInputError,
    Problem,
    bound,
    evaluate,
    solve,
    sweep,
)
from pyomo_mesp.bounds.registry import build
from pyomo_mesp.cli import main

COMPILED = True


def alone(block):
    model = pyo.ConcreteModel()
    model.design = block
    return model


def command(capsys, *words):
    code, (out, err) = main([*map(str, words), "--json"]), capsys.readouterr()
    return json.loads(out) if code == 0 else err


@pytest.mark.parametrize(("n", "s", "best"), [(60, 15, 30.948749), (100, 30, 71.535741)])
def test_information_that_an_independent_prototype_proved(n, s, best):
    found = solve(alone(InformationBlock(covariance=spatial(n), s=s)), work_limit=100)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)


@needs_data
def test_irish_wind(capsys):
    words = "solve", DATA / "real" / "wind.data", "--observations", "--criterion", "information"
    found = command(capsys, *words, "-s", 3)
    assert found["status"] == "optimal" and found["selected"] == ["RPT", "SHA", "CLO"]


def test_the_best_design_of_a_quadratic_repeats_the_ends_and_the_middle():
    levels = np.repeat(np.linspace(-1, 1, 9), 3)
    found = solve(alone(DOptimalBlock(candidates=np.vander(levels, 3), s=6)))
    assert found.status == "optimal" and levels[found.selected].tolist() == [-1, -1, 0, 0, 1, 1]
    assert found.value == pytest.approx(np.log(32))


@pytest.mark.parametrize("kind", ["unchosen", "targets", "prior", "free"])
def test_derivatives_and_grey_boxes(kind):
    model, _, X, values = criterion_model(kind, 2)
    rng, criterion = np.random.default_rng(0), model.a._design.criterion
    own = build("natural" if kind == "prior" else "linx", criterion, 4)
    x, psi = rng.uniform(0.2, 0.8, 8), 0.1 * rng.normal(size=len(own.initial_scale()))
    point = own.at(x, psi)
    assert point.gradient == pytest.approx(derivative(lambda z: own.at(z, psi).value, x), abs=1e-5)
    assert point.hessian() == pytest.approx(
        derivative(lambda z: own.at(z, psi).gradient, x), abs=1e-4
    )
    assert point.scale_gradient() == pytest.approx(
        derivative(lambda p: own.at(x, p).value, psi), abs=1e-5
    )
    assert np.linalg.eigvalsh(point.hessian()).max() < 1e-9
    boxes = [box.get_external_model() for box, _ in model.a._boxes()]
    for box in boxes:
        box.set_input_values(X[values.argmax()])
    assert len(boxes) == 1 + (kind == "unchosen")
    assert sum(box.evaluate_outputs()[0] for box in boxes) == pytest.approx(values.max(), abs=1e-6)


@pytest.mark.parametrize(
    "kind", ["duplicate target", "duplicate candidate", "constant", "few days"]
)
def test_singular_input_with_finite_information(kind):
    C = random_covariance(10, 3, rank=7 if kind == "few days" else None)
    if kind == "constant":
        C[2] = C[:, 2] = 0.0
    elif kind == "duplicate candidate":
        C[2], C[:, 2], C[2, 2] = C[1], C[1], C[1, 1]
        C[2, 1] = C[1, 2] = C[1, 1]
    best = max(about_targets(C, x) for x in subsets(8, 3))
    if kind == "duplicate target":
        C = C[np.ix_(*[[*range(10), 9]] * 2)]
    found = solve(alone(InformationBlock(covariance=C, s=3, targets=range(8, len(C)))))
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-5)


def test_a_constant_says_nothing_about_the_unchosen():
    C = kernel(7, 0)
    best = max(about_the_rest(C, x) for s in (2, 3) for x in subsets(7, s))
    found = solve(alone(InformationBlock(covariance=np.pad(C, (0, 1)), s=3)))
    assert found.value == pytest.approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_designs_in_awkward_units_with_a_run_that_is_needed(seed):
    A = np.random.default_rng(seed).integers(-2, 3, (10, 4)).astype(float)
    A[:, 3], A[0, 3], A[5] = 0.0, 1.0, 0.0
    best, units = max(design(A, 0, x) for x in subsets(10, 4 + seed)), np.array((1e-8, 1, 1e9, 1e3))
    found = solve(alone(DOptimalBlock(candidates=A * units, s=4 + seed)))
    assert found.status == "optimal" and 0 in found.selected
    assert found.value == pytest.approx(best + 2 * np.log(units).sum())


LOW, GOOD = random_covariance(6, 0, rank=3), kernel(6, 0)
TWIN = GOOD[np.ix_(*[[0, 1, 2, 3, 4, 0]] * 2)]


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (lambda: InformationBlock(covariance=LOW, s=2), "singular.*nugget"),
        (lambda: InformationBlock(covariance=LOW, s=3, targets=[5]), "infinite.*nugget"),
        (lambda: InformationBlock(covariance=TWIN, s=2, targets=[5]), "infinite.*nugget"),
        (lambda: InformationBlock(covariance=GOOD, s=2, targets=[9]), "9, which is not"),
        (lambda: InformationBlock(covariance=GOOD, s=2, targets=[]), "at least one"),
        (lambda: InformationBlock(covariance=GOOD, s=5, targets=[0, 1]), "out of range"),
        (lambda: InformationBlock(covariance=GOOD, s=2, relaxation="bqp"), "only for one"),
        (lambda: DOptimalBlock(candidates=LOW, s=6), "only 3 of the 6.*prior"),
        (lambda: DOptimalBlock(candidates=GOOD[:, :4], s=3), "at least 4"),
        (lambda: DOptimalBlock(candidates=GOOD, s=3, prior=-1), "prior.*semidefinite"),
        (lambda: DOptimalBlock(candidates=GOOD, s=3, prior=np.eye(2)), "prior.*shape"),
        (lambda: DOptimalBlock(candidates=GOOD * np.nan, s=3), "NaN"),
        (lambda: EntropyBlock(covariance=GOOD), "Give s"),
        (lambda: EntropyBlock(covariance=GOOD, s=(4, 2)), "is empty"),
        (lambda: EntropyBlock(covariance=LOW, s=(4, 5)), "above the rank"),
        (lambda: EntropyBlock(covariance=GOOD, s=None, relaxation="ddfact"), "fixed size"),
        (lambda: EntropyBlock(covariance=GOOD, x=[0, 1]), "another block's x"),
    ],
)
def test_refusals_name_the_cause(block, cause):
    with pytest.raises(InvalidInputError, match=cause):
        solve(alone(block()))


def test_shared_choices_are_matched_by_label():
    names, model = list("abcdef"), pyo.ConcreteModel()
    first, second = (pd.DataFrame(kernel(6, k), names, names) for k in (1, 2))
    model.a = EntropyBlock(covariance=first, s=3)
    with pytest.raises(InvalidInputError, match="no entry for 0"):
        EntropyBlock(covariance=GOOD, x=model.a.x)
    model.b = EntropyBlock(covariance=second.iloc[::-1, ::-1], x=model.a.x)
    found = solve(model)
    each = [np.linalg.slogdet(C.loc[found.selected, found.selected])[1] for C in (first, second)]
    assert list(found.extras.values()) == pytest.approx(each) and model.b.s == 3
    model.c = EntropyBlock(covariance=first, s=2, x=model.a.x)
    with pytest.raises(InvalidInputError, match="their s disagree"):
        solve(model)


def test_scenarios_as_an_indexed_block_on_workers():
    model, matrices = pyo.ConcreteModel(), [kernel(14, k) for k in range(3)]
    model.x, model.worst = pyo.Var(range(14), domain=pyo.Binary), pyo.Var()
    model.case = EntropyBlock(range(3), covariance=lambda _, k: matrices[k], s=4, x=model.x)
    model.below = pyo.Constraint(range(3), rule=lambda m, k: m.worst <= m.case[k].entropy)
    model.goal = pyo.Objective(expr=model.worst, sense=pyo.maximize)
    picks = [np.ix_(x > 0, x > 0) for x in subsets(14, 4)]
    best = max(min(np.linalg.slogdet(C[S])[1] for C in matrices) for S in picks)
    with ThreadPoolExecutor(2) as pool:
        for settings in ({"executor": pool}, {"workers": 2}):
            found = solve(model, heuristics=False, **settings)
            assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)


def test_a_free_size_depends_on_the_units_and_says_so():
    small, large = (alone(EntropyBlock(covariance=c * GOOD, s=None)) for c in (0.01, 1000))
    assert solve(small).selected == [] and len(solve(large).selected) == 6
    assert solve(small).status == "optimal" and "none" in repr(solve(small))
    assert "units" in solve(large).message and "units" in bound(large).message
    assert not solve(alone(InformationBlock(covariance=GOOD, s=None))).message
    pyo.assert_optimal_termination(pyo.SolverFactory("mesp").solve(small))
    assert small.design.entropy.value == 0
    with pytest.raises(InvalidInputError, match="no s to vary"):
        sweep(small, [2, 3])


def test_a_sweep_over_the_sizes_of_another_criterion():
    table = sweep(alone(InformationBlock(covariance=GOOD, s=1)), [1, 2, 3], "augmented")
    best = [max(about_the_rest(GOOD, x) for x in subsets(6, s)) for s in (1, 2, 3)]
    assert table["value"].tolist() == pytest.approx(best) and (table["bound"] >= best).all()


def test_evaluating_a_network_that_breaks_rules():
    problem = Problem(np.diag([1.0, 4.0, 3.0, 2.0]), 2, [[1, 1, 1, 0], [0, 0, 0, 1]], [2, 1])
    found = evaluate(problem, [2, 0, 1])
    assert not found.feasible and found.broken == ("row 0", "size")
    assert found.value == pytest.approx(np.log(12)) and found.selected == [0, 1, 2]
    assert [total.slack for total in found.constraints] == [-1, 1, -1]
    assert found.contributions == pytest.approx({0: 0.0, 1: np.log(4), 2: np.log(3)})
    assert "NOT feasible" in repr(found) and evaluate(problem, solve(problem)).feasible
    model = problem.to_pyomo()
    model.design.x[3].fix(1)
    model.vans = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 1))
    model.visits = pyo.Constraint(expr=model.design.x[1] + model.design.x[2] <= model.vans)
    found = evaluate(model, [1, 2])
    assert found.broken == ("visits", "x[3]") and found.extras == {"vans": 1}
    with pytest.raises(InvalidInputError, match="7, which is not among"):
        evaluate(problem, [7])


def test_the_command(tmp_path, capsys):
    names, file = list("abcdef"), tmp_path / "C.csv"
    pd.DataFrame(3 * GOOD, names, names).to_csv(file)
    found = command(
        capsys, "solve", file, "-s", 2, "--criterion", "information", "--targets", "e,f"
    )
    assert found["value"] == pytest.approx(max(about_targets(GOOD, x) for x in subsets(4, 2)))
    free = command(capsys, "solve", file, "-s", "any", "--exclude", "a")
    fixed = [command(capsys, "solve", file, "-s", s, "--exclude", "a") for s in range(1, 6)]
    assert (
        free["value"] == pytest.approx(max(k["value"] for k in fixed))
        and "units" in free["message"]
    )
    words = "evaluate", file, "--selected", "a,b", "c", "--exclude", "b", "-s", 2
    judged = command(capsys, *words, "--output", tmp_path / "out.csv")
    assert judged["broken"] == ["size", "exclude b"] and list(judged["contributions"]) == names[:3]
    assert pd.read_csv(tmp_path / "out.csv")["adds"].count() == 3
    assert command(capsys, *words[:5])["feasible"]
    assert "needs --criterion information" in command(
        capsys, "solve", file, "-s", 2, "--targets", "a"
    )


def test_candidate_files(tmp_path, capsys):
    A = np.vander(np.linspace(-1, 1, 7), 3)
    best, words = max(design(A, 0, x) for x in subsets(7, 4)), ("-s", 4, "--criterion", "d-optimal")
    frame = pd.DataFrame(A, list("abcdefg"), ["square", "level", "one"])
    frame.to_csv(tmp_path / "named.csv")
    frame.reset_index(drop=True).rename_axis("run").to_csv(tmp_path / "numbered.csv")
    frame.reset_index(drop=True).rename_axis("t").to_csv(tmp_path / "doubtful.csv")
    frame.replace(0.0, np.nan).to_csv(tmp_path / "gap.csv")
    np.savetxt(tmp_path / "bare.txt", A)
    np.save(tmp_path / "bare.npy", A)
    np.savetxt(tmp_path / "a.design", A, header="7 3 4 0", comments="")
    for name in ("named.csv", "numbered.csv", "bare.txt", "bare.npy", "a.design"):
        assert command(capsys, "solve", tmp_path / name, *words)["value"] == pytest.approx(best)
    assert "--label" in command(capsys, "solve", tmp_path / "doubtful.csv", *words)
    assert "missing" in command(capsys, "solve", tmp_path / "gap.csv", *words)
    found = command(
        capsys, "bound", tmp_path / "doubtful.csv", *words, "--label", "t", "--prior", 2
    )
    assert found["relaxation"] == "natural"
    assert 0 <= found["value"] - max(design(A, 2 * np.eye(3), x) for x in subsets(7, 4)) < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("targets", [None, [8, 9]])
def test_the_cheapest_network_of_any_size_that_knows_enough(targets, seed):
    C, cost = kernel(8 + 2 * bool(targets), seed), np.random.default_rng(seed).integers(1, 9, 8)
    X = np.vstack([subsets(8, s) for s in range(1, 9)])
    values = np.array([(about_targets if targets else about_the_rest)(C, x) for x in X])
    model = alone(InformationBlock(covariance=C, s=None, targets=targets))
    model.enough = pyo.Constraint(expr=model.design.information >= 0.8 * values.max())
    model.cost = pyo.Objective(expr=cost @ np.array(list(model.design.x.values())))
    found, best = solve(model), (X @ cost)[values >= 0.8 * values.max()].min()
    assert found.status == "optimal" and found.value == best >= bound(model).value - 1e-9
