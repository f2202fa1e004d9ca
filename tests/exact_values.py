"""The criteria in fractions, with no rounding until the logarithm."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo

exact = np.vectorize(Fraction, otypes=[object])


def ldet(M):
    M, total = exact(M), 0.0
    while len(M):
        if M[0, 0] <= 0:
            return -np.inf
        total += math.log(M[0, 0])
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return total


def design(A, S, prior=0):
    return ldet(exact(A[list(S)]).T @ exact(A[list(S)]) + exact(prior))


def about(C, S, U):
    return sum(sign * ldet(C[np.ix_(T, T)]) for sign, T in ((1, S), (1, U), (-1, [*S, *U])))


def alone(block):
    m = pyo.ConcreteModel()
    m.d = block
    return m
