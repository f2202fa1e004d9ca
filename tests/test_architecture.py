"""The layers, the types that users see, and a bound that is added through the protocol alone."""

import ast
import collections
import functools
import graphlib
import re
import subprocess
import sys

import numpy as np
import pytest
from cases import kernel, random_rows
from reference import ROOT, brute_force, cut_slack
from toy import Coverage

import pyomo_mesp
from pyomo_mesp import Cut, InvalidInputError, Problem, bound, fix_variables, solve
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.problem.certificate import BoundMethod, Certificate
from pyomo_mesp.problem.criterion import Criterion

PACKAGE = ROOT / "pyomo_mesp"
SOURCES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    "support", "compiled", "covariances", "relaxations", "problem", "constraints", "criteria",
    "bounds", "heuristics", "methods", "search", "modeling", "api", "io", "plots", "siting", "cli",
    "__main__", "__init__",
]  # fmt: skip


@functools.cache
def syntax_nodes(path):
    kinds = ast.ClassDef | ast.Call | ast.Assign | ast.Import | ast.ImportFrom
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)]


def nodes_of(kind):
    return [
        (path, node) for path in SOURCES for node in syntax_nodes(path) if isinstance(node, kind)
    ]


@functools.cache
def imports():
    """For each module, those that it imports, also inside functions, for types, or by name."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        text = path.read_text()
        graph[name] |= set(re.findall(r'import_module\("([\w.]+)"\)', text))
        for node in syntax_nodes(path):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {member if member in paths else node.module for member in members}
    return graph


def test_imports_point_down():
    def layer(module):
        return LAYERS.index(f"{module}.__init__".split(".")[1])

    for module, imported in imports().items():
        for other in imported:
            assert not other.startswith("pyomo_mesp.") or layer(other) <= layer(module), module
            assert not other.startswith("pyomo.") or LAYERS[layer(module)] in ("modeling", "cli")


def test_there_is_no_import_cycle():
    # The package itself gives others only its version and, on demand, the public names.
    graph = {module: imported - {"pyomo_mesp"} for module, imported in imports().items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= graph.keys()


def test_no_import_hides_behind_a_string():
    """These files load compiled code, optional packages or moved modules, or a worker's module."""
    allowed = {"loader", "pickles", "registration", "processes", "workers", "files", "figures"}
    for path in SOURCES:
        assert "import_module(" not in path.read_text() or path.stem in allowed, path


def test_which_folders_know_one_criterion_from_another():
    """The others ask for a capability or a structure.

    The blocks and ``Problem`` make criteria. The variance tables are written for one criterion.
    """
    own = {path for path in SOURCES if path.is_relative_to(PACKAGE / "criteria")}
    nodes = nodes_of(ast.ClassDef | ast.Call)
    kinds = {node.name for path, node in nodes if isinstance(node, ast.ClassDef) and path in own}
    assert {"Entropy", "DOptimality", "WeightedSum"} <= kinds
    for path, node in nodes:
        asks = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if asks and path not in own:
            assert not kinds & set(re.findall(r"\w+", ast.unparse(node.args[1]))), path
    general = ("sums.criterion", "stored", "registry", "design.formula")
    shared = {f"pyomo_mesp.criteria.{name}" for name in general}
    knowing = ("criteria", "modeling", "api", "bounds.variance", "methods.variance")
    for module, imported in imports().items():
        if not module.removeprefix("pyomo_mesp.").startswith(knowing):
            assert {name for name in imported if "mesp.criteria" in name} <= shared, module


def test_the_scheduler_knows_no_method_but_the_tree():
    """It may count subsets, which tells whether a search will be brief."""
    folders = [path.name for path in (PACKAGE / "methods").iterdir() if path.is_dir()]
    particular = tuple(f"pyomo_mesp.methods.{name}." for name in folders if name != "tree")
    for module, imported in imports().items():
        if module.startswith("pyomo_mesp.search"):
            named = {name for name in imported if name.startswith(particular)}
            assert named <= {"pyomo_mesp.methods.enumeration.counting"}, module


def test_a_criterion_needs_only_a_small_core():
    members = {name for name in vars(Criterion) if not name.startswith("_")}
    assert members == {"value", "rounding", "ceiling", "floor", "relaxation", "fingerprint"}
    assert Coverage.__bases__ == (Criterion,)


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name for _, node in nodes_of(ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_every_tuning_constant_is_explained():
    classes = [node for _, node in nodes_of(ast.ClassDef) if node.name.endswith("Params")]
    assert len(classes) > 50
    for node in classes:
        for statement in node.body:
            if isinstance(statement, ast.Assign):
                assert f"{statement.targets[0].id}:" in ast.get_docstring(node), node.name


def test_only_a_swap_assigns_several_values_in_one_statement():
    for path, node in nodes_of(ast.Assign):
        sides = node.targets[0], node.value
        if all(isinstance(side, ast.Tuple) for side in sides):
            left, right = (sorted(map(ast.unparse, side.elts)) for side in sides)
            assert left == right, f"{path}:{node.lineno}"


def test_help_loads_no_numerical_library():
    code = "import sys, pyomo_mesp.cli as c; c.main(['solve', '--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pyomo_mesp.cli" in loaded and not {"numpy", "pyomo", "pandas", "numba"} & set(loaded)


def test_type_checkers_see_the_public_names(tmp_path):
    lines = [f"reveal_type(pyomo_mesp.{name})" for name in pyomo_mesp.__all__]
    wrong = "count: str = pyomo_mesp.solve(None).nodes"
    (tmp_path / "user.py").write_text("\n".join(["import pyomo_mesp", *lines, wrong]))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    out = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert out.count('Revealed type is "def ') + out.count('is "Overload(') == len(lines), out
    assert 'expression has type "int"' in out and "Found 1 error" in out


class Toy(BoundMethod):
    """Hadamard's inequality, and nothing else."""

    name, scalings, head_start = "toy", ("generalized",), 1e6

    def __init__(self):
        self.orders = []

    def certify(self, request):
        region, variances = request.region, request.criterion.covariance.dominant().diagonal()
        self.orders.append(region.n)
        cut = Cut(1e-12, np.log(variances))
        top = maximise(region, cut)
        z = request.start if top.z is None else top.z
        return Certificate(top.bound, top.bound, cut, z, np.zeros(region.n), True)

    def competes(self, covariance, free):
        return True


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", method := Toy())
    return method


def test_a_new_bound_alone_and_in_a_mix(toy):
    C = kernel(9, 0) * np.outer(*[np.linspace(1, 2, 9)] * 2)
    problem = Problem(C, 4)
    alone = bound(problem.to_pyomo("toy"))
    assert alone.value == pytest.approx(np.log(np.diag(C)[-4:]).sum()) and alone.certified
    mixed = bound(problem, ["toy", "linx"])
    assert brute_force(C, 4) <= mixed.value <= min(alone.value, bound(problem).value) + 1e-6
    assert set(mixed.weights) == {"toy", "linx"} and cut_slack(C, 4, mixed.cut) >= 0
    assert brute_force(C, 4) <= bound(problem, "best").value <= mixed.value + 1e-6
    for refused in ({"scaling": "ordinary"}, {"solver": "slsqp"}):
        with pytest.raises(InvalidInputError, match="'toy' (has no|cannot use)"):
            bound(problem, "toy", **refused)


@pytest.mark.parametrize("rows", [0, 3])
def test_a_new_bound_in_the_tree(toy, rows, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda reduced: False)
    C, (A, b) = kernel(13, 1), random_rows(13, 5, 1, count=rows)
    found = solve(Problem(C, 5, A, b), heuristics=False)
    assert found.status == "optimal" and len(toy.orders) >= found.nodes / 2 > 2
    assert found.value == pytest.approx(brute_force(C, 5, lambda x: (A @ x <= b).all()))
    assert set(fix_variables(Problem(C, 5, A, b)).ones) <= set(found.selected)
