"""Each test module says if it has the kernels, and a test of a time limit gets a steady clock."""

import os
from types import SimpleNamespace

import pytest

from pyomo_mesp import compiled, options, runtime, work
from pyomo_mesp.constraints.highs import Highs


@pytest.fixture(autouse=True, scope="module")
def kernels(request):
    """A module that sets ``KERNELS`` has them from the start, as all do under MESP_TEST_KERNELS.

    With ``KERNELS = None`` they are used as in any program.
    """
    wanted = getattr(request.module, "KERNELS", False)
    with pytest.MonkeyPatch.context() as patch:
        if wanted or os.environ.get("MESP_TEST_KERNELS"):
            compiled.load()
            patch.setattr(compiled, "BRIEF", 0.0)
        elif wanted is not None:
            for group in compiled._LOADERS.values():
                patch.setattr(group, "wanted", lambda *_: False)
        yield


@pytest.fixture
def counted_cluster(monkeypatch):
    """A search waits to hear of Dask's workers, or on a busy machine it might end without them."""
    monkeypatch.setattr("pyomo_mesp.search.parallel.workers._FIRST_COUNT", 300)


@pytest.fixture
def steady_clock(monkeypatch):
    """Time limits go by the work done, and by the time that HiGHS has used up, on any machine."""
    meters, used_up, run = {}, [], Highs.run

    def monotonic():
        meters[id(work.meter())] = work.meter()
        return sum(meter.work for meter in meters.values()) + sum(used_up)

    def running(own, seconds):
        answer = run(own, seconds)
        if seconds > 0 and own._solver.getModelStatus().name == "kTimeLimit":
            used_up.append(seconds)
        return answer

    clock = SimpleNamespace(monotonic=monotonic, perf_counter=runtime.time.perf_counter)
    for module in (options, runtime):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(Highs, "run", running)
