"""Small problems would never call for the kernels, so each test module says if it has them."""

import os

import pytest

from pyomo_mesp import compiled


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
