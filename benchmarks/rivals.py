"""What `solve` is raced against: release 0.1.0 in a process of its own, and the prototype."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

from common import DATA, kernel

RELEASE = "3265bfa"
_SERVER = """
import pickle, sys, time
from pyomo_mesp import Problem, solve
while sys.stdin.buffer.peek(1):
    data, limit = pickle.load(sys.stdin.buffer)
    problem, began = Problem(*data), time.perf_counter()
    found = solve(problem, time_limit=limit, progress=False)
    print(found.value, found.gap, time.perf_counter() - began, flush=True)
"""


@cache
def _server():
    folder = tempfile.TemporaryDirectory()
    command = ["git", "archive", RELEASE, "pyomo_mesp"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    process = subprocess.Popen(
        [sys.executable, "-c", _SERVER],
        cwd=folder.name,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    _ask(process, (kernel(20), 6), None)
    return process, folder


def _ask(process, data, limit):
    pickle.dump((data, limit), process.stdin)
    process.stdin.flush()
    return tuple(map(float, process.stdout.readline().split()))


def first_release(data, limit):
    """Its value, gap and seconds on ``Problem(*data)``."""
    return _ask(_server()[0], data, limit)


@cache
def yardstick():
    """The prototype beside the data folder, with its loops compiled."""
    if not (DATA.parent / "yardstick.py").exists():
        sys.exit(f"yardstick.py is not in {DATA.parent}.")
    sys.path.append(str(DATA.parent))
    module = import_module("yardstick")
    module.small(kernel(20), 3)
    module.solve([kernel(30)], 8, -5.0)
    return module
