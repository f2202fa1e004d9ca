"""Covariance matrices: checking, estimating and repairing them. Nothing here reads a file."""
