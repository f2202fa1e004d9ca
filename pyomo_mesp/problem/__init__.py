"""Validated data: the covariance, the region that solvers see, and what fixing leaves of them."""
