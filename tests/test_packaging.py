"""Installed outside the checkout, the package runs the README's example."""

import os
import shutil
import subprocess
import sys

import pytest
from reference import ROOT
from test_docs import script


def run(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_copy(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "pyomo_mesp", source / "pyomo_mesp", ignore=lambda *_: ["__pycache__"])
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
        (package,) = (source / "dist").glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
            run("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    flags = "--no-deps", "--no-index", "--no-build-isolation", "--target"
    run(sys.executable, "-m", "pip", "install", *flags, site, package)
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site), "MPLBACKEND": "Agg"}}
    program = script(ROOT / "README.md") + "\nimport pyomo_mesp; print(pyomo_mesp.__file__)"
    assert run(sys.executable, "-c", program, **outside).splitlines()[-1].startswith(str(site))
    assert "solve" in run(site / "bin" / "pyomo-mesp", "--help", **outside)
