"""The exceptions by which a computation reports that its arithmetic has broken down."""

import numpy as np

from pyomo_mesp.support.errors import DomainError

NUMERICAL_ERRORS = (DomainError, np.linalg.LinAlgError, FloatingPointError)
