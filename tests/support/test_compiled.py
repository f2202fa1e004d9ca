"""Loading, compiling and caching kernels, mostly in a copy of the package with two tiny groups."""

import os
import re
import select
import shutil
import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
from reference import ROOT

COMPILED = True

TOYS = {
    "toy_constants": "DONE = 1",
    "toy_inner": """
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.toy_constants import DONE

@compiled_loop("i8()")
def inner():
    return DONE
""",
    "toy_outer": """
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.toy_inner import inner

@compiled_loop("i8()")
def outer():
    return 10 * inner()
""",
    "toy_small": """
from pyomo_mesp.support.jit.loader import compiled_loop

@compiled_loop("i8()")
def small():
    return 7
""",
}
PRELUDE = """
import os, sys, time, threading
from pyomo_mesp.support.jit import loader
from pyomo_mesp.support.jit.loader import SEARCH_CODE, CodeGroup
from pyomo_mesp.support.limits import Limits

def answer():
    SEARCH_CODE.wait(Limits())
    from pyomo_mesp.toy_outer import outer
    return outer()
"""
# As toy_constants, this holds up a compiler until a file named "go" exists.
GATE = """
import os, sys, time
while "--reply" in sys.argv and not os.path.exists("go"):
    time.sleep(0.01)
DONE = 1
"""


def python(folder, *arguments, **settings):
    command = [sys.executable, "-W", "error::RuntimeWarning", *arguments]
    environment = os.environ | settings
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


class Clone:
    """A copy of the package, which Python finds only because it starts there."""

    def __init__(self, folder):
        self.folder, self.package = folder, folder / "pyomo_mesp"
        shutil.copytree(ROOT / "pyomo_mesp", self.package, ignore=lambda *_: ["__pycache__"])
        groups = 'GROUPS = {"search": ("toy_outer",), "small": ("toy_small",)}'
        path = self.package / "support" / "jit" / "loader.py"
        source = re.sub(r"(?ms)^GROUPS\b.*?^}", groups, path.read_text())
        path.write_text(re.sub(r'CodeGroup\("(?!search")\w+"\)', 'CodeGroup("small")', source))
        for name, text in TOYS.items():
            self.write(name, text)
        self.settings = {
            "PYTHONPATH": str(ROOT),
            "PYTHONDONTWRITEBYTECODE": "1",
            "NUMBA_CACHE_DIR": "",
        }

    def write(self, module, text):
        (self.package / f"{module}.py").write_text(text)

    def run(self, code, **settings):
        return python(self.folder, "-c", PRELUDE + code, **self.settings | settings)

    def forbid_caches(self):
        """A file in the place of each cache stops even the superuser."""
        (self.package / "__pycache__").touch()
        nowhere, temporary = str(self.package / "__pycache__" / "home"), self.folder / "tmp"
        temporary.mkdir()
        self.settings |= {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "TMPDIR": str(temporary)}
        return temporary


@pytest.fixture
def clone(tmp_path):
    yield Clone(tmp_path)
    (tmp_path / "go").touch()


def test_a_brief_problem_never_imports_numba():
    code = """
import sys
from common import kernel
from pyomo_mesp import Problem, bound, heuristic, solve
p = Problem(kernel(16), 5); solve(p), heuristic(p), bound(p, "best")
print("numba" in sys.modules)
"""
    assert python(ROOT, "-c", code, PYTHONPATH=str(ROOT / "benchmarks")) == ["False"]


def test_a_second_process_compiles_nothing():
    code = """
from pyomo_mesp import Problem, bound
from pyomo_mesp.support.jit import loader
from common import kernel
print(all(loader.CodeGroup(group).poll() for group in loader.GROUPS))
print(bound(Problem(kernel(10), 4), "cluster").certified)
"""
    assert python(ROOT, "-c", code, PYTHONPATH=str(ROOT / "benchmarks")) == ["True", "True"]


def test_the_compiler_builds_the_copy_that_was_imported(clone):
    code = """
import pathlib
sys.path.append(pathlib.Path("elsewhere"))
os.chdir(os.pardir)
print(SEARCH_CODE.poll(), answer())
"""
    assert clone.run(code) == ["False", "10"]


def test_a_small_group_does_not_wait_for_a_large_one(clone):
    clone.write("toy_constants", GATE)
    code = """
small = CodeGroup("small")
print(SEARCH_CODE.poll(), small.poll())
small.wait(Limits())
print(small.ready, SEARCH_CODE.poll())
open("go", "w").close()
loader.load()
print(SEARCH_CODE.ready)
"""
    assert clone.run(code) == ["False", "False", "True", "False", "True"]


def test_an_edit_or_a_damaged_file_is_compiled_again(clone):
    python(clone.folder, "-m", "pyomo_mesp.compiled", **clone.settings)
    assert clone.run("print(SEARCH_CODE.poll(), CodeGroup('small').poll())") == ["True", "True"]
    clone.write("toy_constants", "DONE = 2")
    (small,) = clone.package.rglob("toy_small.*.nbc")
    small.write_bytes(small.read_bytes()[:-100])
    code = """
print(SEARCH_CODE.poll(), CodeGroup("small").poll())
loader.load()
print(sys.modules["pyomo_mesp.toy_small"].small(), answer())
"""
    assert clone.run(code) == ["False", "False", "7", "20"]
    small.write_bytes(b"")
    assert clone.run("from pyomo_mesp.toy_small import small; print(small())") == ["7"]


@pytest.mark.parametrize(
    "source",
    [
        "X = VALUE\ndef f(): return X",
        "X = (0, (VALUE,))\ndef f(): return X[1][0]",
        "X = np.zeros(9999); X[5000] = VALUE\ndef f(): return X.sum()",
        "other.X = VALUE\ndef f(): return other.X",
        "X = VALUE\ndef f(): return [X for _ in range(2)]",
        "def f(x=VALUE): return x",
        "f = (lambda x: lambda: x)(VALUE)",
        "import enum; E = enum.IntEnum('E', {'A': VALUE})\ndef f(): return E.A",
        "X = VALUE; other.g = njit(lambda: X)\ndef f(): return other.g()",
        "g = njit(fastmath=VALUE == 1)(lambda: 0)\ndef f(): return g()",
        "g = (np.min, np.max)[VALUE - 1]\ndef f(x): return g(x)",
    ],
)
def test_a_fingerprint_follows_what_the_code_uses(source):
    from numba import njit

    from pyomo_mesp.support.jit.fingerprint import fingerprint

    def key(value):
        scope = {"__name__": "toy", "np": np, "njit": njit, "other": ModuleType("other")}
        exec(source.replace("VALUE", str(value)), scope)
        return fingerprint(njit(scope["f"]), "i8()")

    assert key(1) == key(1) != key(2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_gets_the_kernels(clone):
    """It comes while another thread is loading them, and then starts a compiler."""
    clone.write(
        "toy_constants",
        "import sys, time; getattr(sys, 'loading', int)(); time.sleep(0.1); DONE = 1",
    )
    code = """
import signal
loading = threading.Event()
sys.loading = loading.set
threading.Thread(target=SEARCH_CODE.poll).start()
loading.wait()
if not os.fork():
    signal.alarm(300)
    print(answer(), flush=True)
    os._exit(0)
os.wait()
print(answer())
"""
    assert clone.run(code) == ["10", "10"]


def test_with_numba_switched_off():
    code = """
import warnings, pytest
from common import kernel
from pyomo_mesp import Problem, SolverUnavailableError, bound, solve
from pyomo_mesp.support.jit import loader
with pytest.warns(RuntimeWarning, match="slower.*NUMBA_DISABLE_JIT"):
    print(loader.SEARCH_CODE.poll())
print(solve(Problem(kernel(24), 8)).status)
with pytest.raises(SolverUnavailableError, match="NUMBA_DISABLE_JIT"):
    bound(Problem(kernel(10), 4), "cluster")
"""
    settings = {"PYTHONPATH": str(ROOT / "benchmarks"), "NUMBA_DISABLE_JIT": "1"}
    assert python(ROOT, "-c", code, **settings) == ["False", "optimal"]


def test_where_nothing_can_be_written_workers_get_their_parents_code(clone):
    temporary = clone.forbid_caches()
    code = """
from pyomo_mesp.search.parallel.workers import Workers
workers = Workers(1)
print(SEARCH_CODE.poll(), answer())
loader.load()
workers.warm_up()
idle = "__import__('pyomo_mesp').support.jit.loader.SEARCH_CODE._compiler is None"
print(workers._warming[0].result(), workers.submit(eval, idle).result())
workers.close()
"""
    assert clone.run(code) == ["False", "10", "None", "True"]
    assert not list(temporary.iterdir())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_where_nothing_can_be_written_the_compiler_ends_with_a_killed_parent(clone):
    temporary = clone.forbid_caches()
    # The compiler holds this pipe open for as long as it lives.
    os.mkfifo(clone.folder / "alive")
    alive = os.open(clone.folder / "alive", os.O_RDONLY | os.O_NONBLOCK)
    hold = "import sys\nif '--reply' in sys.argv: pipe = open('alive', 'w'); open('held', 'w')"
    clone.write("toy_constants", hold + GATE)
    code = """
SEARCH_CODE.poll()
while SEARCH_CODE._compiler.running and not os.path.exists("held"):
    time.sleep(0.01)
os._exit(0)
"""
    clone.run(code)
    with open(alive, "rb") as pipe:
        assert select.select([pipe], [], [], 300)[0] and pipe.read() == b""
    assert not list(temporary.iterdir())
