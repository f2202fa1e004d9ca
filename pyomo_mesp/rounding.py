"""The size of rounding errors."""

import numpy as np

EPS = float(np.finfo(float).eps)


def rounding_margin(n: int) -> float:
    """The relative ridge that outweighs the backward error of Cholesky at order n."""
    return 4 * (n + 4) * EPS
