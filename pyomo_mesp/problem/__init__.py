"""Validated data: the covariance, the constraints, and what linear programming says of them."""
