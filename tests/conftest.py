"""Fixtures that make the tests independent of the machine and of how the run was started."""

import math
import os
import signal
from concurrent.futures import wait
from types import SimpleNamespace

import pytest

from pyomo_mesp.constraints.highs import NODE_WORK, Highs
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.support import limits as limits_module
from pyomo_mesp.support import options, threads, work
from pyomo_mesp.support.jit import loader


@pytest.fixture(autouse=True, scope="module")
def compiled_code(request):
    """A module that sets ``COMPILED`` has them from the start, as all do under MESP_TEST_COMPILED.

    With ``COMPILED = None`` they are used as in any program.
    """
    wanted = getattr(request.module, "COMPILED", False)
    with pytest.MonkeyPatch.context() as patch:
        if wanted or os.environ.get("MESP_TEST_COMPILED"):
            loader.load()
            patch.setattr(loader.LoaderParams, "brief_work", 0.0)
        elif wanted is not None:
            for group in loader._LOADERS.values():
                patch.setattr(group, "wanted", lambda *_: False)
        yield


@pytest.fixture(autouse=True, scope="session")
def same_machine():
    """Every test sees two cores and all of a Dask cluster's workers, and can be sent Ctrl-C.

    A search with workers takes another course on another number of cores. A run that a shell starts
    in the background ignores SIGINT, and so would its child processes, unless it sets a handler.
    """
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", lambda: 2)
        patch.setattr("pyomo_mesp.search.parallel.workers.WorkersParams.first_count_seconds", 300)
        yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def ready_workers(monkeypatch):
    """A search waits for its workers to start. Otherwise it might end before they get a task."""
    warm_up = Workers.warm_up

    def awaited(own):
        warm_up(own)
        assert not wait(own._warming, 300).not_done

    monkeypatch.setattr(Workers, "warm_up", awaited)
    monkeypatch.setattr(Workers, "warming", False)


@pytest.fixture
def steady_clock(monkeypatch):
    """Time limits go by the work done, so that a call stops at the same point on any machine.

    HiGHS has a clock of its own, so it gets as many nodes as its seconds are worth instead.
    """
    meters, used_up, run = {}, [], Highs.run

    def monotonic():
        meters[id(work.meter())] = work.meter()
        return sum(meter.work for meter in meters.values()) + sum(used_up)

    def running(own, seconds):
        if not 0 < seconds < math.inf:
            return run(own, seconds)
        solver = own._solver
        _, usual = solver.getOptionValue("mip_max_nodes")
        nodes = min(math.ceil(seconds / NODE_WORK), usual)
        solver.setOptionValue("mip_max_nodes", nodes)
        answer = run(own, math.inf)
        if nodes < usual and solver.getModelStatus().name == "kSolutionLimit":
            used_up.append(seconds)
        solver.setOptionValue("mip_max_nodes", usual)
        return answer

    clock = SimpleNamespace(monotonic=monotonic)
    for module in (options, limits_module):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(limits_module, "_flops_per_second", lambda: 2e10)
    monkeypatch.setattr(Highs, "run", running)
