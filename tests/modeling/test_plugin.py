"""``SolverFactory("mesp")`` on both of Pyomo's solver interfaces."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel, optimum, random_model
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from reference import APPENDIX, ldet

from pyomo_mesp import InvalidInputError, Problem

FACTORIES = [pyo.SolverFactory, SolverFactory]


@pytest.mark.parametrize("order", ["pyomo_mesp, pyomo.environ", "pyomo.environ, pyomo_mesp"])
def test_registered_in_either_import_order(order):
    code = f"import {order}; assert pyomo.environ.SolverFactory('mesp').available() is True"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_registered_by_importing_the_block():
    code = "from pyomo_mesp import EntropyBlock; from pyomo.opt import SolverFactory as f"
    subprocess.run([sys.executable, "-c", f"{code}; assert f('mesp').available()"], check=True)


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("feature", ["minimise", "continuous", "integer", "fixed", "entropy-floor"])
def test_loads_the_optimum(factory, feature):
    model, _, values = random_model(feature, 0)
    results = factory("mesp").solve(model)
    pyo.assert_optimal_termination(results)
    best = optimum(values, feature)[0]
    assert pyo.value(model.goal) == pytest.approx(best, abs=1e-6)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() >= -1e-7, row.name
    if factory is SolverFactory:
        ends = results.incumbent_objective, results.objective_bound
    else:
        ends = results.problem.lower_bound, results.problem.upper_bound
    assert ends == pytest.approx((best, best), abs=1e-6)


def test_load_solutions_false():
    model = Problem(APPENDIX, 2).to_pyomo()
    new = SolverFactory("mesp").solve(model, load_solutions=False)
    old = pyo.SolverFactory("mesp").solve(model, load_solutions=False)
    assert model.design.entropy.value is None
    assert new.solution_loader.get_vars([model.design.x[2]])[model.design.x[2]] == 1
    model.solutions.load_from(old)
    assert [v.value for v in model.design.x.values()] == [1, 0, 1, 0]
    assert model.design.entropy.value == pytest.approx(3.0079, abs=1e-4)


def test_infeasible():
    model = Problem(APPENDIX, 2, [[1, 1, 1, 0]], [0.5]).to_pyomo()
    old = pyo.SolverFactory("mesp").solve(model)
    assert old.solver.termination_condition == pyo.TerminationCondition.infeasible
    with pytest.raises(NoOptimalSolutionError):
        SolverFactory("mesp").solve(model)
    lenient = SolverFactory("mesp", raise_exception_on_nonoptimal_result=False)
    with pytest.raises(NoSolutionError):
        lenient.solve(model)
    new = lenient.solve(model, load_solutions=False)
    assert new.termination_condition == TerminationCondition.provenInfeasible


def test_limits_gaps_and_the_log(capsys, steady_clock):
    model = Problem(kernel(40, 0), 14).to_pyomo()
    solver = SolverFactory("mesp", raise_exception_on_nonoptimal_result=False)
    stopped = solver.solve(model, time_limit=0, tee=True)
    assert stopped.termination_condition == TerminationCondition.maxTimeLimit
    assert stopped.solution_status == SolutionStatus.feasible
    assert stopped.objective_bound > stopped.incumbent_objective == pyo.value(model.objective)
    assert "Incumbent" in capsys.readouterr().out and "time limit" in stopped.solver_log
    assert solver.solve(model, node_limit=1).termination_condition.name == "iterationLimit"
    loose = solver.solve(model, rel_gap=0.2)
    assert loose.solution_status == SolutionStatus.optimal
    assert (
        1e-3 < loose.objective_bound - loose.incumbent_objective <= -0.2 * loose.incumbent_objective
    )


def test_legacy_options_do_not_leak_into_the_next_call(steady_clock):
    model, solver = Problem(kernel(30, 0), 10).to_pyomo(), pyo.SolverFactory("mesp")
    for settings in (
        {"timelimit": 0},
        {"options_string": "time_limit=0"},
        {"options": {"time_limit": 0}},
        {"time_limit": 0},
    ):
        stopped = solver.solve(model, warmstart=True, **settings)
        assert stopped.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert pyo.check_optimal_termination(solver.solve(model))
    solver.options["node_limit"] = 0
    assert not pyo.check_optimal_termination(solver.solve(model))
    with pytest.raises(InvalidInputError, match="mipgapp"):
        solver.solve(model, options={"mipgapp": 1})


def test_warm_start():
    model = Problem(APPENDIX, 2).to_pyomo()
    model.design.x.set_values({0: 0, 1: 1, 2: 0, 3: 1})
    pyo.SolverFactory("mesp").solve(model, options={"node_limit": 0, "heuristics": False})
    assert model.design.entropy.value == pytest.approx(ldet(APPENDIX, np.array([0, 1, 0, 1])))


def test_the_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numpy as np\nfrom pyomo_mesp import Problem\n"
        "model = Problem(np.diag([1.0, 4.0, 3.0]), 2).to_pyomo()\n"
    )
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=mesp", "model.py"]
    command += ["--summary", "--json", "--keepfiles", "--file-determinism=1", "--solver-io=python"]
    command += ["--solver-options=seed=1 logfile=run.log", "--solver-suffix=dual"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Number of solutions: 1" in done.stdout and "x : Size=3" in done.stdout
    assert "WARNING" not in done.stdout and "optimal" in (tmp_path / "run.log").read_text()
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Status"] == "optimal"
    assert solution["Objective"]["objective"]["Value"] == pytest.approx(np.log(12))
    chosen = {name for name, entry in solution["Variable"].items() if entry["Value"] == 1}
    assert chosen == {"design.x[1]", "design.x[2]"}


def test_the_model_records_only_its_last_solution():
    model, solver = Problem(APPENDIX, 2).to_pyomo(), pyo.SolverFactory("mesp")
    solver.solve(model), solver.solve(model)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model)), model):
        copy.design.x.set_values(dict.fromkeys(range(4), 0))
        copy.solutions.select(0)
        assert len(copy.solutions) == 1 and [v.value for v in copy.design.x.values()] == [
            1,
            0,
            1,
            0,
        ]
    model.none = pyo.Constraint(expr=model.design.x[0] >= 2)
    solver.solve(model)
    assert len(model.solutions) == 0


@pytest.mark.parametrize("reason", ["unknown", "maxTimeLimit", "interrupted"])
def test_a_solution_without_a_proof_can_be_loaded_later(reason, monkeypatch):
    ending = TerminationCondition[reason]
    monkeypatch.setattr("pyomo_mesp.modeling.plugin._termination", lambda *_: ending)
    model = Problem(kernel(40, 0), 14).to_pyomo()
    results = pyo.SolverFactory("mesp").solve(model, load_solutions=False, node_limit=0)
    assert len(model.solutions) == 0
    model.solutions.load_from(results)
    assert pyo.value(model.objective) == pytest.approx(results.problem.lower_bound)


@pytest.mark.parametrize("factory", FACTORIES)
def test_import_suffixes_are_cleared(factory):
    model = Problem(APPENDIX, 2, [[1, 1, 0, 0]], [1]).to_pyomo()
    model.dual, model.rc = pyo.Suffix(direction="IMPORT_EXPORT"), pyo.Suffix(direction="IMPORT")
    model.priority = pyo.Suffix(direction="EXPORT")
    model.dual[model.rows[1]] = model.rc[model.design.x[0]] = model.priority[model.design.x[0]] = 5
    factory("mesp").solve(model, load_solutions=False)
    assert len(model.dual) == len(model.rc) == 1
    factory("mesp").solve(model)
    assert (len(model.dual), len(model.rc), len(model.priority)) == (0, 0, 1)


def test_a_log_file_and_written_results(tmp_path, capfd):
    model, log = random_model("integer", 0)[0], tmp_path / "run.log"
    results = pyo.SolverFactory("mesp").solve(model, logfile=log, suffixes=["dual"])
    assert capfd.readouterr() == ("", "") and "optimal" in log.read_text()
    results.write()
    assert "Sense: maximize" in capfd.readouterr().out
    with pytest.raises(InvalidInputError, match="Cannot write"):
        pyo.SolverFactory("mesp").solve(model, logfile=tmp_path / "missing" / "run.log")
