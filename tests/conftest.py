"""Whether a search has the kernels depends on what its process did before, so tests must say."""

import os

import pytest

from pyomo_mesp import compiled


@pytest.fixture(autouse=True, scope="module")
def kernels(request):
    """A module that sets ``KERNELS`` has them, as all do if MESP_TEST_KERNELS is set."""
    with pytest.MonkeyPatch.context() as patch:
        if getattr(request.module, "KERNELS", False) or os.environ.get("MESP_TEST_KERNELS"):
            compiled.load()
        else:
            for group in compiled._LOADERS.values():
                patch.setattr(group, "ready", False)
                patch.setattr(group, "wanted", lambda *_: False)
            patch.setattr("pyomo_mesp.cluster.bound.ClusterBound.pays", lambda *_: False)
            patch.setattr("pyomo_mesp.search.race.Race.open", lambda *_: None)
        yield


@pytest.fixture(autouse=True)
def kernels_kept_apart():
    """A test that loads them, as the cluster bound does, must not leave them to the next."""
    before = {group: group.ready for group in compiled._LOADERS.values()}
    yield
    for group, ready in before.items():
        group.ready = ready
