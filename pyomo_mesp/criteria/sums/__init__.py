"""A weighted sum of criteria, each of some of the variables."""
