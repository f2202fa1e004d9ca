"""The manual builds cleanly, its snippets run, and the code keeps the layers that it describes."""

import ast
import doctest
import re
import subprocess
import sys
from importlib import import_module

import pytest
from reference import ROOT

import pyomo_mesp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "errors", "results", "runtime", "problem", "constraints", "relaxations", "solvers", "scaling",
    "search", "modeling", "api", "io", "plots", "cli", "__main__", "__init__",
]  # fmt: skip


def script(page):
    """A page's Python blocks and commands, in order, as one program."""
    parts = []
    for kind, body in re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), re.M | re.S):
        if kind == "python":
            parts.append(body)
        else:
            for line in re.findall(r"^\$ pyomo-mesp (.*)", body.replace("\\\n", ""), re.M):
                command = f'"{sys.executable}" -m pyomo_mesp {line}'
                parts.append(
                    f"import subprocess; subprocess.run({command!r}, shell=True, check=True)"
                )
    return "\n".join(parts)


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    done = subprocess.run(
        [sys.executable, "-c", script(page)], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("module", ["pyomo_mesp", "pyomo_mesp.modeling.block"])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(import_module(module))
    assert tried and not failed


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "api.html").read_text()
    assert [name for name in pyomo_mesp.__all__ if f"pyomo_mesp.{name}" not in reference] == []


def test_imports_point_down():
    package = ROOT / "pyomo_mesp"
    for path in package.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                top, _, rest = node.module.partition(".")
                if top == "pyomo_mesp" and rest:
                    assert LAYERS.index(rest.split(".")[0]) <= layer, (path, node.module)
                assert top != "pyomo" or layer >= LAYERS.index("modeling"), path
