"""The command on designs, with repeats and with formulas."""

import itertools
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from criterion_models import design

from pyomo_mesp.cli import main
from pyomo_mesp.io.candidates import read_candidates
from pyomo_mesp.io.formats import bulk

pytest.importorskip("formulaic")

T = np.array([-1.0, -0.4, 0.1, 0.7, 1.0])
ROWS, LABELS, COST = np.vander(T, 3), list("ABCDE"), np.array([4, 1, 2, 1, 5])
COUNTS = np.array(list(itertools.product(range(4), repeat=5)))
VALUES = np.array([design(ROWS, 0, x) for x in COUNTS])
PARABOLA = "runs.csv --criterion d-optimal --formula 't + I(t**2)'"
FACTORS = "catalyst,stir,temp\n" + "".join(
    f"{a},{b},{t}\n" for a, b, t in itertools.product("abc", ("low", "high"), (10, 20))
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs = pd.DataFrame({"run": LABELS, "t": T, "most": [1, 3, 1, 2, 3], "x": T, "y": T**2})
    runs.to_csv("runs.csv", index=False)
    Path("rules.csv").write_text("name,A,B,C,D,E,sense,rhs\nbudget,4,1,2,1,5,<=,20\n")
    Path("factors.csv").write_text(FACTORS)

    def call(line, status=0):
        assert main([*shlex.split(line), "--json"]) == status
        out, call.err = capsys.readouterr()
        return call.err if status else json.loads(out)

    return call


def counted(selected):
    return np.array([selected.count(label) for label in LABELS])


@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        ("--repeats 3", True),
        ("--repeats most", (COUNTS - [1, 3, 1, 2, 3] <= 0).all(axis=1)),
        ("--repeats 3 --include B,B,D --exclude C", (COUNTS[:, 1:4] >= [2, 0, 1]).all(axis=1)),
        ("--repeats 3 --constraints rules.csv", COUNTS @ COST <= 20),
    ],
)
def test_each_command_counts_the_runs(run, flags, allowed):
    allowed = allowed & ((COUNTS[:, 2] == 0) | ("exclude" not in flags))
    worth = np.where(allowed & (COUNTS.sum(axis=1) == 7), VALUES, -np.inf)
    line = f"{PARABOLA} -s 7 {flags} --output out.csv"
    best = counted((found := run(f"solve {line}"))["selected"])
    assert found["status"] == "optimal" and found["value"] == pytest.approx(worth.max())
    assert worth[(best == COUNTS).all(axis=1)] == pytest.approx(worth.max())
    assert list(pd.read_csv("out.csv").selected) == list(best)
    assert [total["total"] for total in found["constraints"]] == [best @ COST] * ("rules" in flags)
    judged = run(f"evaluate {line} --selected {','.join(found['selected'])}")
    assert judged["feasible"] and judged["value"] == pytest.approx(worth.max())
    assert list(pd.read_csv("out.csv").selected) == list(best)
    assert run(f"bound {line}")["value"] >= worth.max()
    assert pd.read_csv("out.csv").relaxed.sum() == pytest.approx(7)
    fixed, table = run(f"fix {line}"), pd.read_csv("out.csv")
    assert list(table.least) == list(counted(fixed["ones"])) and (table.least <= best).all()
    assert not best[table.fixed == "out"].any()
    assert run(f"sweep {line} --exact")[0]["value"] == pytest.approx(worth.max())


def test_evaluate_names_what_the_counts_break(run):
    found = run(f"evaluate {PARABOLA} --selected A,A,A,C,E,E,E")
    assert found["value"] == pytest.approx(design(ROWS, 0, np.array([3, 0, 1, 0, 3])))
    assert found["broken"] == ["repeats A", "repeats E"] and not found["feasible"]
    rules = "--repeats 3 --constraints rules.csv --include C,C --exclude A -s 6"
    found = run(f"evaluate {PARABOLA} --selected A,A,A,C,E,E,E {rules}")
    totals = {total["name"]: total["total"] for total in found["constraints"]}
    assert totals == {"budget": 29, "size": 7, "include C": 1, "exclude A": 3}
    assert found["broken"] == list(totals)


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("-s 10 --constraints rules.csv", "the total is at least 26"),
        ("-s 5 --include A,A,A", "names 'A' 3 times"),
        ("-s 3 --include A,A,B,B", "names 4 runs"),
        ("-s 9 --exclude A", "leaves 8 of the runs"),
    ],
)
def test_an_infeasible_design_names_the_cause(run, flags, note):
    assert run(f"solve {PARABOLA} --repeats 2 {flags}")["status"] == "infeasible"
    assert note in run.err


def test_the_map_counts_the_runs(run):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        run(f"solve {PARABOLA} -s 6 --repeats 2 --sites runs.csv --plot out.svg")
    assert Path("out.svg").read_text(encoding="utf-8").count("A ×2") == 1


def test_categorical_factors(run):
    line = "solve factors.csv --criterion d-optimal -s 6"
    assert "--formula 'catalyst + stir + temp'" in run(line, 2)
    table = pd.read_csv("factors.csv")
    A = pd.get_dummies(table, drop_first=True).assign(one=1).to_numpy(float)
    subsets = itertools.combinations(range(12), 6)
    best = max(design(A, 0, np.isin(range(12), subset)) for subset in subsets)
    for formula in ("'catalyst + stir + temp'", ".", "'y ~ C(catalyst) + stir + temp'"):
        assert run(f"{line} --formula {formula}")["value"] == pytest.approx(best)
        assert "levels 'low', 'high'" in run.err and "has 5 parameters" in run.err
    Path("factors.csv").write_text(FACTORS.replace("b,low,20", "b,lwo,20"))
    run(f"{line} --formula .")
    assert "only one run: 'lwo'" in run.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--repeats 0", "1 or more"),
        ("--repeats 1.5", "1 or more"),
        ("--repeats nope", "No column is called 'nope'"),
        ("--repeats t", "Line 2, column 2: repeats must be"),
        ("--repeats 9999999 --relaxation linx", "Lower repeats"),
        ("--repeats 2 --sites runs.csv --min-distance 1", "does not go with --repeats"),
        ("--repeats 2 -s 11", "out of range"),
        ("--formula t+u", "The factors are"),
        ("--formula 't +* x'", "cannot be applied"),
        ("--formula 'log(t)'", "cannot be applied"),
        ("--formula t+formula", "cannot be applied"),
        ("--formula 0", "a column for each parameter"),
        ("--formula t --no-header", "header"),
        ("--formula t+x --columns t", "cannot be applied"),
        ("--rank 2", "needs --observations"),
        ("--criterion entropy", "needs --criterion d-optimal"),
    ],
)
def test_bad_flags(run, flags, cause):
    assert cause in run(f"solve {PARABOLA} -s 4 {flags}", 2).splitlines()[-1]


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize(
    ("text", "formula", "rows"),
    [
        # Words among numbers are neither units nor a second header.
        ("k,d\na,off\nb,10\na,off\nb,10.0\n", "k + C(d)", [[0, 1], [1, 0], [0, 1], [1, 0]]),
        ("k,d\na,1\nb,2\nc,off\na,2\n", "C(d)", [[0, 0], [1, 0], [0, 1], [1, 0]]),
        ("k,d\nnone,-\nsalt,+\nnone,+\n", "k + d", [[0, 1], [1, 0], [0, 0]]),
        ("k,d\nmin,1\nmax,2\nmin,3\nmax,4\n", "k + d", [[1, 1], [0, 2], [1, 3], [0, 4]]),
        # A factor may count the rows, or have a level for each, or be called as a function is.
        ("id,C\nu,1\nv,2\nw,3\n", "id + C", [[0, 0, 1], [1, 0, 2], [0, 1, 3]]),
        ("my t;note\n0,5;\n1,5;ok\n2,5;3\n", "`my t`", [[0.5], [1.5], [2.5]]),
        ("t.c,g\n1.5,A\n2.5,a\n4.5,A\n", "t.c + C(g)", [[1.5, 0], [2.5, 1], [4.5, 0]]),
    ],
)
def test_tables_of_factors(tmp_path, monkeypatch, text, formula, rows, in_bulk):
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0 if in_bulk else 10**6)
    (path := tmp_path / "f.csv").write_text(text)
    found = read_candidates(str(path), formula=formula)
    assert found.drop(columns="Intercept").to_numpy().tolist() == rows


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("a,low,10", "a,low,ten", "Line 2, column 3: 'ten' is not a number"),
        ("b,low,20", "b,low,2O", "write C(temp)"),
        ("b,low,20", "b,low,none", "write C(temp)"),
        ("b,low,20", "b,low,", "Line 7, column 3: a value is missing"),
        ("b,low,20", "b,,20", "Line 7, column 2: a value is missing"),
        ("b,low,20", "b,NA,20", "a value is missing"),
        ("b,low,20", "b,Low,20", "'Low' is also spelled 'low'"),
        ("b,low,20", "b,low.,20", "'low.' is also spelled 'low'"),
        ("b,low,20", "catalyst,stir,temp", "Line 7 repeats the first row"),
        ("c,high,20", "Total,,180", "summary"),
        ("stir,temp", "stir,stir", "duplicate"),
    ],
)
def test_a_flawed_table_of_factors_is_refused(run, old, new, cause):
    Path("factors.csv").write_text(FACTORS.replace(old, new))
    line = "solve factors.csv --criterion d-optimal -s 6 --formula catalyst+stir+temp"
    assert cause in run(line, 2)


def test_a_second_batch_from_the_command(run, capsys):
    Path("done.csv").write_text("yield,t\n3.2,-1\n4.1,0.25\n")
    line = f"solve {PARABOLA} -s 3 --repeats 2 --done done.csv --run-sheet sheet.csv"
    found = run(line)
    earlier = np.vander([-1, 0.25], 3)
    allowed = COUNTS[(COUNTS.sum(axis=1) == 3) & (COUNTS.max(axis=1) <= 2)]
    assert found["value"] == pytest.approx(
        max(design(ROWS, earlier.T @ earlier, x) for x in allowed)
    )
    sheet = pd.read_csv("sheet.csv")
    assert list(sheet.columns[:3]) == ["run", "candidate", "t"] and "'yield'" in run.err
    assert sorted(sheet.candidate) == found["selected"]
    X = np.vander([*sheet.t, -1, 0.25], 3, increasing=True)
    errors = [entry["standard_error"] for entry in found["parameters"]]
    assert errors == pytest.approx(np.sqrt(np.linalg.inv(X.T @ X).diagonal()))
    assert main(shlex.split(line)) == 0 and "variance inflation" in capsys.readouterr().out
    assert "never overwritten" in run(line.replace("sheet.csv", "done.csv"), 2)


def test_earlier_runs_take_their_levels_from_the_candidates(run):
    Path("done.csv").write_text("catalyst,stir,temp\nb,low,15\n")
    line = "solve factors.csv --criterion d-optimal --formula . -s 4 --done done.csv"
    assert run(line)["status"] == "optimal"
    Path("done.csv").write_text("catalyst,stir,temp\nz,low,15\n")
    assert "cannot be applied to the runs that are done" in run(line, 2)


def test_a_optimal_from_the_command(run):
    line = "solve runs.csv --criterion a-optimal --formula 't + I(t**2)' -s 3"
    triples = (ROWS[list(k)] for k in itertools.combinations(range(5), 3))
    best = min(np.linalg.inv(X.T @ X).trace() / 3 for X in triples)
    assert run(line)["value"] == pytest.approx(best) and "factors' units" in run.err
    assert "--repeats 9" in run(line.replace("-s 3", "-s 9"), 2)
    assert "needs --criterion i-optimal" in run(f"{line} --targets A", 2)


def test_many_replicates_from_the_command(run):
    found = run(f"solve {PARABOLA} -s 30000 --repeats 30000 --exclude C --heuristic")
    assert found["efficiency"] > 0.9999 and set(found["selected"]) <= set("ABDE")
    assert run(f"sweep {PARABOLA} -s 300,600 --repeats 600")[1]["gap"] < 1e-3


INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def test_a_mixture_that_only_rounding_keeps_from_being_singular(run):
    line = f"solve '{INPUTS}/mixture_rounded.csv' --criterion d-optimal -s 7 --formula"
    assert "- 1" in run(f"{line} '(x1+x2+x3)**2'", 2)
    assert run(f"{line} '(x1+x2+x3)**2 - 1'")["status"] == "optimal"


@pytest.mark.parametrize("square", ["t^2", "t**2", "t*t"])
def test_a_square_that_would_vanish(run, square):
    line = f"solve '{INPUTS}/square.csv' --criterion d-optimal -s 5 --formula"
    run(f"{line} 't+p+{square}'")
    assert "I(t**2)" in run.err
    assert run(f"{line} 't+p+I(t**2)'")["value"] == pytest.approx(17.9744, abs=1e-4)


def test_a_factor_that_is_called_c(run):
    line = f"solve '{INPUTS}/factor_c.csv' --criterion d-optimal --formula 'C(A)+B+C' -s 6"
    assert run(line)["value"] == pytest.approx(10.5966, abs=1e-4)


@pytest.mark.parametrize("responses", [["3.1", "4.7", "2.2"], ["3.1", "", ""], ["", "", ""]])
def test_the_response_is_no_factor(run, responses):
    rows = [f"{t},{y}" for t, y in zip((-1, 0.5, 2), responses, strict=True)]
    Path("measured.csv").write_text("\n".join(["t,y", *rows]))
    found = run("solve measured.csv --criterion d-optimal --formula 'y ~ .' -s 2")
    assert found["value"] == pytest.approx(np.log(9)) and "as the response: 'y'" in run.err


def test_an_option_that_does_not_apply_to_the_file_is_named(run):
    run(f"solve {PARABOLA} -s 3 --sheet Data --constraints rules.csv --constraints-sheet Rules")
    assert "no use for --sheet Data" in run.err and "--constraints-sheet Rules" in run.err


def test_a_run_sheet_of_candidates_without_a_header_is_taken_as_done(run):
    np.savetxt("rows.csv", ROWS, delimiter=",")
    line = "solve rows.csv --criterion d-optimal -s 3"
    first = ROWS[run(f"{line} --run-sheet sheet.csv")["selected"]]
    allowed = COUNTS[(COUNTS.sum(axis=1) == 3) & (COUNTS.max(axis=1) == 1)]
    best = max(design(ROWS, first.T @ first, x) for x in allowed)
    assert run(f"{line} --done sheet.csv")["value"] == pytest.approx(best)
    np.savetxt("plain.csv", first, delimiter=",")
    assert run(f"{line} --done plain.csv")["value"] == pytest.approx(best)
