"""Seeded models of the information about targets, with the objective of every choice."""

import itertools

import numpy as np
import pyomo.environ as pyo
from cases import kernel, random_rows
from common import with_targets
from reference import random_covariance

from pyomo_mesp import EntropyBlock, InformationBlock

MATRICES = ["nugget", "dense", "graded", "smooth", "twins", "copy"]
SHAPES = ["plain", "rows", "fixed", "free", "sum", "floor", "worst"]


def joint(kind, order, seed):
    """A covariance whose first variables are the candidates."""
    rng, C = np.random.default_rng(seed), kernel(order, seed, 0.05)
    if kind == "dense":
        return random_covariance(order, seed)
    if kind == "graded":
        root = 10 ** rng.uniform(-6, 6, order)
        return C * root * root[:, None]
    if kind == "smooth":
        sites = rng.random(order)
        nugget = 10.0 ** -rng.integers(3, 8)
        return np.exp(-((sites[:, None] - sites) ** 2) / 0.3) + nugget * np.eye(order)
    if kind in ("twins", "copy"):
        # The first two share a site. If they share their noise too, C is singular.
        C[1], C[:, 1] = C[0], C[:, 0]
        C[:2, :2] = 1.05 if kind == "copy" else 1.0 + 0.05 * np.eye(2)
    return C


def ldet(C, rows):
    """In extended precision, where the platform has it."""
    M, total = C[np.ix_(rows, rows)].astype(np.longdouble), 0.0
    while len(M):
        total, M = total + np.log(M[0, 0]), M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:] / M[0, 0])
    return float(total)


def informations(C, X):
    """The variables after those of X are the targets. A chosen copy adds nothing."""
    U, copy = list(range(X.shape[1], len(C))), np.array_equal(C[0], C[1])
    chosen = (np.flatnonzero(x)[int(copy and x[0] * x[1]) :].tolist() for x in X)
    return np.array([ldet(C, S) - ldet(C, S + U) for S in chosen]) + ldet(C, U)


def target_model(kind, shape, seed, n=8):
    """The model, every choice as a row, and the objective of each: -inf if infeasible."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    s, C = int(rng.integers(2, n - 1)), joint(kind, n + int(rng.integers(1, 6)), seed)
    X, free = np.array(list(itertools.product((0, 1), repeat=n))), shape in ("free", "floor")
    X = X[1:] if free else X[X.sum(axis=1) == s]
    m.a = InformationBlock(covariance=C, s=(1, n) if free else s, targets=range(n, len(C)))
    x, cost = np.array(list(m.a.x.values())), rng.integers(1, 9, n)
    goal, values, m.rules = m.a.information, informations(C, X), pyo.ConstraintList()
    ok = np.ones(len(X), bool)
    if shape == "rows":
        A, b = random_rows(n, s, seed)
        for row, side in zip(A, b, strict=True):
            m.rules.add(row @ x <= side)
        ok = (b >= X @ A.T).all(axis=1)
    elif shape == "fixed":
        i, j = rng.permutation(n)[:2]
        x[i].fix(1), x[j].fix(0)
        ok = X[:, i] > X[:, j]
    elif shape == "free":
        price = float(values.max()) / 40
        goal, values = goal - price * cost @ x, values - price * X @ cost
    elif shape == "floor":
        floor = float(np.quantile(values, 0.7)) - 1e-4
        m.rules.add(goal >= floor)
        goal, values, ok = -cost @ x, -X @ cost, values >= floor
    elif shape in ("sum", "worst"):
        # The second block has only the first few candidates.
        D, E = kernel(n + 1, seed + 50, 0.05), kernel(n, seed + 70)
        m.b = InformationBlock(covariance=D, targets=range(n - 2, n + 1), x=m.a.x)
        second = informations(D, X[:, : n - 2])
        if shape == "sum":
            m.c = EntropyBlock(covariance=E, x=m.a.x)
            goal = 0.5 * goal + 2 * m.b.information + 0.1 * m.c.entropy
            third = np.array([ldet(E, np.flatnonzero(row)) for row in X])
            values = 0.5 * values + 2 * second + 0.1 * third
        else:
            m.t, shift = pyo.Var(), float(values.max() - second.max())
            m.rules.add(m.t <= goal)
            m.rules.add(m.t <= m.b.information + shift)
            goal, values = m.t, np.minimum(values, second + shift)
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m, X, np.where(ok, values, -np.inf)


def towns(k, s, n=100):
    """Synthetic candidates in the unit square, and k by k targets on a grid."""
    m = pyo.ConcreteModel()
    m.design = InformationBlock(covariance=with_targets(n, k), s=s, targets=range(n, n + k * k))
    return m
