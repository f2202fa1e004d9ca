"""Covariances as matrices, kernels and factors; estimating and repairing them."""
