"""Heuristics, variable fixing, and the branch-and-bound tree with its workers and checkpoints."""
