"""The manual builds cleanly, and its snippets run."""

import doctest
import re
import subprocess
import sys
from importlib import import_module

import pytest
from reference import DATA, ROOT, needs_data

import pyomo_mesp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[needs_data] * (page.name == "tutorial.md"))
        for page in PAGES
        if script(page)
    ],
)
def test_snippets_run(page, tmp_path, monkeypatch):
    for path in DATA.glob("real/beijing*"):
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    done = subprocess.run(
        [sys.executable, "-c", script(page)], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "module", ["pyomo_mesp", "pyomo_mesp.modeling.block", "pyomo_mesp.modeling.criteria"]
)
def test_docstring_examples(module):
    failed, tried = doctest.testmod(import_module(module))
    assert tried and not failed


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "api.html").read_text()
    assert [name for name in pyomo_mesp.__all__ if f"pyomo_mesp.{name}" not in reference] == []
