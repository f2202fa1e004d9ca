"""Whether a search has the kernels depends on what its process did before, so tests must say."""

import os

import pytest

from pyomo_mesp import compiled


@pytest.fixture(autouse=True)
def without_kernels(request, monkeypatch):
    """As in a brief run. MESP_TEST_KERNELS=1 runs every test with them instead."""
    if "kernels" in request.fixturenames or os.environ.get("MESP_TEST_KERNELS"):
        compiled.load()
        return
    monkeypatch.setattr(compiled.KERNELS, "ready", False)
    monkeypatch.setattr(compiled.KERNELS, "wanted", lambda *_: False)
    monkeypatch.setattr("pyomo_mesp.cluster.bound.ClusterBound.pays", lambda *_: False)


@pytest.fixture
def kernels():
    """As in a process that has loaded them."""
    compiled.load()
