"""Names for the types of NumPy arrays."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# 32-bit integers, for large tables of indices and for compiled code.
Small = NDArray[np.int32]
