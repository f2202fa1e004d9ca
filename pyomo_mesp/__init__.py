"""Constrained maximum-entropy sampling in Pyomo.

>>> import numpy as np
>>> from pyomo_mesp import Problem, solve
>>> solve(Problem(np.diag([1.0, 4.0, 3.0]), s=2)).selected
[1, 2]

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import lazy_loader

from pyomo_mesp.modeling.registration import register_with_pyomo
from pyomo_mesp.support.pickles import find_moved_modules

__version__ = "0.2.0"

# __init__.pyi lists the public names. Each is imported on first use, so that the command's help and
# the worker processes start without importing Pyomo.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_with_pyomo()
find_moved_modules()
