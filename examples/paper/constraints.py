"""The paper's generator of side constraints."""

import numpy as np


def generate(solutions, seed, rows=5):
    """A and b such that every row of ``solutions``, a 0/1 matrix in order of s, violates Ax <= b.

    The entries of A are uniform on -2, ..., 2. The sizes are split into one run for each
    constraint, whose right-hand side just cuts off all the solutions of that run.
    """
    runs = np.array_split(solutions, min(rows, len(solutions)))
    A = np.random.default_rng(seed).integers(-2, 3, (len(runs), solutions.shape[1]))
    return A, np.array([(run @ a).min() - 1 for a, run in zip(A, runs, strict=True)])
