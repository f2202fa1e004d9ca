"""Every registered criterion, and a toy one, through every solver, bound and command.

The answers come from brute force, in ``conformance.py``.
"""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
import toy
from conformance import (
    BLOCKS,
    FORMS,
    KINDS,
    SHAPES,
    SIZES,
    VARIANTS,
    N,
    S,
    X,
    block,
    command_line,
    counts,
    direction,
    form,
    model,
    owners,
    values,
)
from reference import derivative, needs_asl
from steering import (
    assert_proved_by,
    force,
    use_methods,
    without,
)

from pyomo_mesp import InvalidInputError, bound, evaluate, fix_variables, heuristic, solve, sweep
from pyomo_mesp.bounds.registry import METHODS, build
from pyomo_mesp.cli import main
from pyomo_mesp.cli.criteria import CRITERION_INPUTS, CriterionInput
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.methods.chains.method import Chains
from pyomo_mesp.methods.cluster.method import ClusterSearch
from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.designs.method import DesignSearch
from pyomo_mesp.methods.dolls.method import RussianDolls
from pyomo_mesp.methods.enumeration.method import Enumeration, EnumerationParams
from pyomo_mesp.methods.tree.expansion import TreeSearch
from pyomo_mesp.methods.variance.method import VarianceSearch
from pyomo_mesp.problem.capabilities import Conditioning, Gains, Reporting, Screening

COMPILED = True
BASELINES = "spectral", "nlp", "nlp-comp"


def shapes(*names, variants=None):
    """Run a test on models of these shapes. The ``VARIANTS`` may take fewer."""

    def mark(test):
        test.cases = [
            (shape, name)
            for name in KINDS
            for shape in (variants if variants and name in VARIANTS else names)
        ]
        return test

    return mark


def pytest_generate_tests(metafunc):
    if cases := getattr(metafunc.function, "cases", None):
        metafunc.parametrize(("shape", "name"), cases)
    else:
        metafunc.parametrize("name", KINDS)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(CRITERIA, "toy", toy.Coverage)
    monkeypatch.setitem(CRITERION_INPUTS, "toy", CriterionInput())
    monkeypatch.setattr("pyomo_mesp.covariances.unstored.UnstoredParams.store_order", 0)
    monkeypatch.setattr("pyomo_mesp.criteria.design.dual.DualFormParams.least_parameters", 12)
    assert CRITERIA.keys() == CRITERION_INPUTS.keys() == FORMS.keys()


@pytest.fixture
def branching(monkeypatch):
    """No subsets are listed, so the bounds must do the work."""
    monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)
    without(monkeypatch, Enumeration)


def row(selected):
    return int(sum(2 ** (N - 1 - i) for i in selected))


def row_of_labels(name, selected):
    """A label that is listed again takes its next variable."""
    first = owners(name).searchsorted(selected)
    return row(i + list(first[:k]).count(i) for k, i in enumerate(first))


def sign(m):
    return 1 if m.goal.sense == pyo.maximize else -1


def assert_optimal(name, found, m, worth):
    assert found.status == "optimal" and found.certified
    assert sign(m) * found.value == pytest.approx(worth.max(), abs=2e-6)
    assert worth[row_of_labels(name, found.selected)] == pytest.approx(
        sign(m) * found.value, abs=1e-8
    )
    assert sign(m) * found.bound >= worth.max() - 1e-9


def criterion(name):
    m = pyo.ConcreteModel()
    m.a = block(name, s=S)
    return m.a._design.criterion


def in_own_units(name):
    """The values as the criterion has them."""
    return values(name) / abs(Reporting.of(criterion(name)).unit)


def test_values_lie_between_the_floor_and_the_ceiling(name):
    own, truth = criterion(name), in_own_units(name)
    assert [own.value(x.nonzero()[0]) for x in X] == pytest.approx(truth, abs=1e-9)
    low, high = (cut.constant + X @ cut.slope for cut in (own.floor(), own.ceiling()))
    assert ((low <= truth + 1e-12) | (truth == -np.inf)).all() and (truth <= high).all()


@pytest.mark.parametrize("seed", range(3))
def test_fixing_variables_and_scoring(name, seed):
    own, state = criterion(name), np.random.default_rng(seed).choice([-1, -1, 0, 1], N).astype("i1")
    agree = ((state == X) | (state < 0)).all(axis=1)
    rest, truth = X[agree][:, state < 0], in_own_units(name)[agree]
    finite, (left, constant) = truth > -np.inf, Conditioning.of(own).given(state)
    assert not (Screening.of(own).is_singular(state) and finite.any())
    reduced = np.array([constant + left.value(x.nonzero()[0]) for x in rest])
    assert reduced[finite] == pytest.approx(truth[finite], abs=1e-7)
    for left_out in (False, True):
        picks = np.where(rest != left_out, np.arange(rest.shape[1]), -1).astype(np.int32, "C")
        low, high = (Screening.of(own).scorer(state, left_out, side)(picks) for side in (-1.0, 1.0))
        assert (low <= truth + 1e-12).all() and (truth <= high + 1e-12).all()
        # Scoring what is left out takes the inverse.
        assert (high[finite] - low[finite] < 1e-6).all() or (left_out and name == "low-rank")


def test_gains_follow_their_moves(name):
    own, truth, members = Gains.of(criterion(name)), in_own_units(name), [0, 3, 6, 1, 8]
    adding, dropping = own.adding(5), own.dropping(2)
    for i in members:
        adding.take(i)
    cases = [(adding, members, [2, 4])]
    if name != "low-rank":
        dropping.take(2), dropping.take(4)
        cases.append((dropping, [0, 1, 3, 5, 6, 7, 8], [0, 7]))
    for steps, subset, others in cases:
        gains = [truth[row({*subset} ^ {i})] - truth[row(subset)] for i in others]
        assert steps.gains()[others] == pytest.approx(gains, abs=1e-6)
    swaps = own.swapping(np.array(members))
    for p, j in ((1, 4), (0, 3), (4, 2)):
        now, flips, ratio = truth[row(members)], swaps.flips(), swaps.ratios()[p, j]
        assert swaps.value == pytest.approx(now, abs=1e-6)
        changes = [truth[row({*members} ^ {i})] - now for i in range(N)]
        assert flips == pytest.approx(np.exp(changes), rel=1e-6, abs=1e-6)
        blocks, members[p] = swaps.interactions(np.array([p]), np.array([j])), j
        assert np.log(ratio) == pytest.approx(truth[row(members)] - now, abs=1e-6)
        if blocks:
            assert sum(w * np.log(np.linalg.det(G)) for G, w in blocks) == pytest.approx(
                np.log(ratio)
            )
        swaps.swap(p, j)


def test_a_time_limit_leaves_valid_bounds(name):
    m, worth = model(name, "rules")
    assert solve(m, time_limit=0).bound >= worth.max() <= bound(m, time_limit=0).value
    assert heuristic(m, time_limit=0).bound >= worth.max()
    assert not counts(name)[worth.argmax(), fix_variables(m, time_limit=0).zeros].any()


def test_it_agrees_with_its_dense_form(name):
    if (dense := form(name).dense) is None:
        pytest.skip("It is dense, or has no such form.")
    m, plain = pyo.ConcreteModel(), pyo.ConcreteModel()
    data = CRITERION_INPUTS[KINDS[name]].data
    targets = {key: value for key, value in form(name).options.items() if key == "targets"}
    m.a, plain.a = block(name, s=S), BLOCKS[KINDS[name]](**{data: dense}, s=S, **targets)
    assert not isinstance(Reporting.of(m.a._design.criterion).sites(), Covariance)
    for relaxation in ("natural", "linx", "ddfact"):
        own, other = (bound(target, relaxation, "none").value for target in (m, plain))
        assert own == pytest.approx(other, abs=1e-5)


def test_twins_are_interchangeable(name):
    keys = Screening.of(criterion(name)).twins(np.ones(N, bool))
    for i, j in np.argwhere(np.triu(keys == keys[:, None], 1)):
        order = np.arange(N)
        order[[i, j]] = j, i
        assert values(name)[[row(x.nonzero()[0]) for x in X[:, order]]] == pytest.approx(
            values(name)
        )
    assert len(keys) == N


@pytest.mark.parametrize("relaxation", ["linx", "natural"])
def test_derivatives(name, relaxation):
    own, rng = build(relaxation, criterion(name), S), np.random.default_rng(0)
    x, psi = rng.uniform(0.2, 0.8, N), 0.1 * rng.normal(size=own.width)
    point = own.at(x, psi)
    assert point.gradient == pytest.approx(derivative(lambda z: own.at(z, psi).value, x), abs=1e-5)
    hessian = derivative(lambda z: own.at(z, psi).gradient, x)
    assert point.hessian() == pytest.approx(hessian, abs=1e-4)
    slope = derivative(lambda other: own.at(x, other).value, psi)
    assert point.scale_gradient() == pytest.approx(slope, abs=1e-5)
    assert np.linalg.eigvalsh(point.hessian()).max() < 1e-9


@shapes(*SHAPES, variants=["rules", "free", "sum"])
def test_the_tree(name, shape, branching, monkeypatch):
    use_methods(monkeypatch)
    m, worth = model(name, shape)
    assert_optimal(name, found := solve(m, heuristics=False), m, worth)
    assert found.method == "tree"


@shapes(*SHAPES)
def test_enumeration(name, shape, monkeypatch):
    monkeypatch.setattr(EnumerationParams, "head_start", 0.0)
    monkeypatch.setattr(TreeSearch, "expand", None)
    m, worth = model(name, shape)
    assert_optimal(name, found := solve(m, heuristics=False), m, worth)
    assert_proved_by(found, Enumeration)


def depth_first_methods(name, shape):
    """Those that apply. The worst of two blocks has an entropy as its second term."""
    kind = KINDS[name]
    if shape == "worst":
        return {ClusterSearch}
    if kind == "variance" or name == "i-dual":
        return {VarianceSearch}
    if name == "dual":
        return {ClusterSearch, RussianDolls, Chains}
    if kind == "i-optimal" and name != "i-matrices":
        return {DesignSearch}
    if kind == "d-optimal" and name != "matrices":
        return {ClusterSearch, DesignSearch}
    if kind not in ("entropy", "information"):
        return set()
    if shape == "free" or (kind == "information" and "targets" not in form(name).options):
        return {ClusterSearch}
    return {ClusterSearch, RussianDolls} | ({Chains} if kind == "entropy" else set())


@shapes("rules", "free", "worst", variants=["rules"])
def test_each_depth_first_method_from_the_worst_start(name, shape, monkeypatch):
    m, worth = model(name, shape)
    start = owners(name)[X[np.where(worth > -np.inf, worth, np.inf).argmin()].nonzero()[0]]
    applying = depth_first_methods(name, shape)
    records = solve(m, heuristics=False, node_limit=0).methods
    expected = {"tree", "enumeration", *(kind.name for kind in applying)}
    assert {record.name for record in records if record.outcome != "does not apply"} == expected
    monkeypatch.setattr(DepthFirstMethod, "compare_with_root", lambda *_: None)
    for kind in applying:
        force(monkeypatch, kind)
        assert_optimal(name, found := solve(m, heuristics=False, start=start), m, worth)
        assert_proved_by(found, kind)


@shapes(*SHAPES, variants=["rules", "sum"])
def test_the_heuristic_and_evaluate(name, shape):
    m, worth = model(name, shape)
    found = heuristic(m)
    assert worth[row_of_labels(name, found.selected)] == pytest.approx(sign(m) * found.value)
    assert shape == "cap" or sign(m) * found.value == pytest.approx(worth.max())
    for k in (*np.random.default_rng(0).integers(len(X), size=5), *np.argsort(worth)[-2:]):
        judged = evaluate(m, owners(name)[X[k] > 0])
        assert judged.feasible == (worth[k] > -np.inf)
        own = direction(name) * judged.entropy
        assert own == pytest.approx(values(name)[k]) or shape in ("worst", "sum")
        if judged.feasible:
            assert sign(m) * judged.value == pytest.approx(worth[k]) and not judged.broken
        else:
            assert judged.broken or "singular" in judged.message


@shapes("rules", "free", "floor", "worst", variants=["rules"])
def test_each_bound_that_applies(name, shape):
    (m, worth), applied, n = model(name, shape), 0, counts(name).shape[1]
    # The baselines have a test of their own.
    methods = [method for method in METHODS if method not in BASELINES]
    for relaxation in (None, *methods, "best", ["linx", "natural"]):
        try:
            found = bound(m, relaxation, max_iter=12)
        except InvalidInputError as error:
            assert "fixed size" in str(error) or (name == "low-rank" and "singular" in str(error))
            continue
        assert found.certified and sign(m) * found.value >= worth.max(), relaxation
        assert found.labels == list(range(n)) and len(found.x) == n
        if shape == "rules":
            cut = found.cut.constant + counts(name) @ found.cut.slope
            assert (direction(name) * cut >= values(name))[SIZES == S].all()
        applied += 1
    assert applied >= 6


@shapes("rules", "free", variants=["rules"])
def test_the_baselines_converge(name, shape):
    m, worth = model(name, shape)
    for relaxation in BASELINES:
        try:
            found = bound(m, relaxation, tol=1e-3)
        except InvalidInputError as error:
            unsized = relaxation == "spectral" and shape == "free" and "fixed size" in str(error)
            assert unsized or (name == "low-rank" and "singular" in str(error))
            continue
        assert found.status == "optimal" and found.certified, relaxation
        assert sign(m) * found.value >= worth.max(), relaxation
        if shape == "rules":
            cut = found.cut.constant + counts(name) @ found.cut.slope
            assert (direction(name) * cut >= values(name))[SIZES == S].all()


@shapes("rules", "free", "worst", variants=["rules"])
def test_each_solver(name, shape):
    m, worth = model(name, shape)
    held = bound(m, max_iter=20).scale
    built_in = bound(m, None, held)
    for solver in ("newton", "cyipopt", "slsqp", "trust-constr"):
        found = bound(m, None, held, solver=solver, method="resolve", tol=1e-4)
        assert found.value == pytest.approx(built_in.value, abs=1e-3), solver
    for relaxation in (None, ["linx", "natural"]):
        assert bound(m, relaxation, solver="cyipopt", max_iter=3).value >= worth.max()


@needs_asl
def test_pyomos_own_solver_on_the_grey_boxes(name):
    m, worth = model(name, "rules")
    boxes = [box.get_external_model() for box, _ in m.a._boxes()]
    held, ipopt = np.concatenate([box.scale for box in boxes]), pyo.SolverFactory("cyipopt")
    expected = bound(m, None, held).value
    assert bound(m, None, held, solver=ipopt).value == pytest.approx(expected, abs=1e-4)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    ipopt.solve(m)
    assert pyo.value(m.goal) == pytest.approx(expected, abs=1e-4)
    for box in boxes:
        box.set_input_values(counts(name)[worth.argmax()])
    output = sum(box.evaluate_outputs()[0] for box in boxes)
    assert direction(name) * output == pytest.approx(worth.max(), abs=1e-6)


@shapes("rules", "free", "floor", "worst", variants=["rules", "free"])
def test_fixing_keeps_every_optimum(name, shape, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.bound.ClusterBound.pays", lambda *_: True)
    m, worth = model(name, shape)
    best = counts(name)[worth >= worth.max() - 1e-9]
    for probing in (False, True):
        fixed = fix_variables(m, probing=probing, incumbent=sign(m) * worth.max())
        least = np.bincount(np.array(fixed.ones, int), minlength=best.shape[1])
        assert (best >= least).all() and not best[:, fixed.zeros].any()
    fixed.apply(m)
    assert_optimal(name, solve(m), m, worth)


@shapes("rules", "floor", "worst", variants=["rules", "floor"])
def test_a_pickled_clone_is_solved_in_place(name, shape):
    m, worth = model(name, shape)
    m = pickle.loads(pickle.dumps(m.clone()))
    pyo.assert_optimal_termination(pyo.SolverFactory("mesp").solve(m))
    assert sign(m) * pyo.value(m.goal) == pytest.approx(worth.max(), abs=2e-6)
    assert all(own.slack() > -1e-7 for own in m.component_data_objects(pyo.Constraint))


@shapes("plain", "worst", variants=["plain"])
def test_a_search_resumes_from_its_checkpoint(name, shape, tmp_path, branching, monkeypatch):
    use_methods(monkeypatch)
    for _ in range(200):
        m, worth = model(name, shape)
        found = solve(m, checkpoint=tmp_path / "run", node_limit=4, heuristics=False)
        assert found.bound >= worth.max() - 1e-9
        if found.status == "optimal":
            break
    assert_optimal(name, found, m, worth)
    other = next(key for key in KINDS if key != name)
    with pytest.raises(InvalidInputError, match="another problem"):
        solve(model(other, shape)[0], checkpoint=tmp_path / "run")


def test_workers(name, branching, monkeypatch):
    """A sweep's tasks always go to the other process, however small they are."""
    use_methods(monkeypatch)
    m, worth = model(name, "plain" if name in VARIANTS else "worst")
    with ThreadPoolExecutor(2) as pool:
        assert_optimal(name, solve(m, heuristics=False, executor=pool), m, worth)
        # Processes are slow to start, so two variants stand for the rest.
        threads = name in VARIANTS and name not in ("given", "limits")
        where = {"executor": pool} if threads else {"workers": 2}
        table = sweep(model(name, "plain")[0], [3, 5], exact=True, **where)
    assert table["value"].tolist() == pytest.approx(
        [values(name)[s == SIZES].max() for s in (3, 5)]
    )


def test_a_deactivated_owner_takes_its_size_with_it(name):
    if counts(name).max() > 1:
        pytest.skip("An entropy has no repeats.")
    m = pyo.ConcreteModel()
    m.a = block("entropy", s=3)
    m.b = block(name, x=m.a.x)
    assert solve(m).value == pytest.approx((values(name) + values("entropy"))[SIZES == 3].max())
    m.a.deactivate()
    assert direction(name) * solve(m).value == pytest.approx(values(name).max())
    assert m.b.s == (0, SIZES[values(name) > -np.inf].max())


def test_the_command(name, tmp_path, capsys):
    if (line := command_line(name, tmp_path)) is None:
        pytest.skip("The command does not take this form.")

    def run(*words):
        assert main([*words, *line, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    def worth(*words):
        return direction(name) * run(*words)["value"]

    truth, allowed = values(name), counts(name)[:, 2] == 0
    best = truth[allowed & (SIZES == S)].max()
    assert worth("solve", "--exclude=2", "-s", "4") == pytest.approx(best)
    assert worth("solve", "--exclude=2", "-s", "any") == pytest.approx(truth[allowed].max())
    assert (
        worth("bound", "--exclude=2", "-s", "4", "--solver", "cyipopt", "--max-iter", "3") >= best
    )
    assert 2 in run("fix", "--exclude=2", "-s", "4")["zeros"]
    assert direction(name) * run("sweep", "--exclude=2", "-s", "4")[0]["bound"] >= best
    mine = ",".join(map(str, owners(name)[[0, 3, 6, 8]]))
    assert worth("evaluate", f"--selected={mine}") == pytest.approx(truth[row([0, 3, 6, 8])])
