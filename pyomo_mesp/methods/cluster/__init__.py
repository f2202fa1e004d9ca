"""Depth-first search with the cluster tables as its bound."""
