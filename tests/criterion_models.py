"""Seeded models of every criterion, with the objective of every choice from first principles."""

import itertools

import numpy as np
import pyomo.environ as pyo
from cases import kernel
from reference import ldet, random_covariance

from pyomo_mesp import DOptimalBlock, EntropyBlock, InformationBlock

# The conformance suite has each criterion by itself.
CRITERIA = ["free-design", "pollutants", "tied", "worst", "floors", "information-floor", "mixed"]


def entropy(C, x):
    return ldet(C, x) if np.any(x) else 0.0


def about_the_rest(C, x):
    return entropy(C, x) + entropy(C, 1 - x) - entropy(C, np.ones(len(C)))


def about_targets(C, x):
    """The variables after those of x are the targets."""
    U, S = np.arange(len(x), len(C)), np.flatnonzero(x)
    cross = C[np.ix_(U, S)]
    left = C[np.ix_(U, U)] - cross @ np.linalg.pinv(C[np.ix_(S, S)], rcond=1e-12) @ cross.T
    return np.linalg.slogdet(C[np.ix_(U, U)])[1] - np.linalg.slogdet(left)[1]


def design(A, prior, x):
    M = prior + (A.T * x) @ A
    return np.linalg.slogdet(M)[1] if np.linalg.matrix_rank(M) == len(M) else -np.inf


def kriging_variance(C, x):
    """The variables after those of x are the targets. If there are none, all are."""
    U, S = np.arange(len(x) * (len(x) < len(C)), len(C)), np.flatnonzero(x)
    cross = C[np.ix_(U, S)]
    explained = cross @ np.linalg.pinv(C[np.ix_(S, S)], rcond=1e-12) @ cross.T
    return (C[np.ix_(U, U)] - explained).diagonal().mean()


def prediction_variance(A, prior, targets, x):
    M = prior + (A.T * x) @ A
    if np.linalg.matrix_rank(M) < len(M):
        return np.inf
    return np.mean([a @ np.linalg.solve(M, a) for a in targets])


def criterion_model(kind, seed, n=8, s=4):
    """The model, its x, every choice as a row, and the objective of each: -inf if infeasible.

    Odd seeds add a budget and a conflict.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    n, s = (5, 3) if kind == "tied" else (n, s)
    big = kernel(n + 3, seed) if seed % 4 < 2 else random_covariance(n + 3, seed)
    C, D = 2.5 * big[:n, :n], 2.5 * kernel(n, seed + 50)
    A, cost = rng.integers(-1, 2, (n, 3)) * (1.0, 10.0, 0.1), rng.integers(1, 6, n)
    A[:3] = np.diag((1.0, 10.0, 0.1))
    X = np.array(list(itertools.product((0.0, 1.0), repeat=n)))
    sizes, m.rules = X.sum(axis=1), pyo.ConstraintList()

    def each(function, *data):
        return np.array([function(*data, x) for x in X])

    ok, sense = sizes == s, pyo.maximize
    if kind in ("unchosen", "free-information", "information-floor"):
        m.a = InformationBlock(covariance=C, s=None if kind == "free-information" else s)
        goal, value, ok = m.a.information, each(about_the_rest, C), ok | (kind[0] == "f")
    elif kind == "targets":
        m.a = InformationBlock(covariance=big, s=s, targets=range(n, n + 3))
        goal, value = m.a.information, each(about_targets, big)
    elif kind in ("design", "prior", "free-design"):
        prior = np.outer(A[3] + 1, A[3] + 1) if kind == "prior" else None
        m.a = DOptimalBlock(candidates=A, s=(2, 6) if kind[0] == "f" else s, prior=prior)
        goal, value = m.a.information, each(design, A, 0 * np.eye(3) if prior is None else prior)
        ok = (sizes >= 2) & (sizes <= 6) if kind[0] == "f" else ok
    elif kind in ("free", "range"):
        m.a = EntropyBlock(covariance=C, s=None if kind == "free" else (2, 5))
        goal, value = m.a.entropy, each(entropy, C)
        ok = (sizes >= 2) & (sizes <= 5) | (kind == "free")
    elif kind == "tied":
        m.a, m.b = EntropyBlock(covariance=C, s=s), EntropyBlock(covariance=D, s=(1, 2))
        for i in range(n):
            m.rules.add(m.b.x[i] <= m.a.x[i])
        i, j = np.divmod(np.arange(len(X) ** 2), len(X))
        goal, value = m.a.entropy + 2 * m.b.entropy, each(entropy, C)[i] + 2 * each(entropy, D)[j]
        ok = ok[i] & (sizes[j] >= 1) & (sizes[j] <= 2) & (X[j] <= X[i]).all(axis=1)
        X = np.hstack((X[i], X[j]))
    elif kind == "mixed":
        m.a = EntropyBlock(covariance=D, s=s)
        m.b = InformationBlock(covariance=big, targets=range(n, n + 3), x=m.a.x)
        m.c = DOptimalBlock(candidates=A[:6], prior=0.5, x=m.a.x)
        goal, value = (
            0.3 * m.a.entropy + m.b.information + m.c.information,
            each(about_targets, big),
        )
        value += 0.3 * each(entropy, D) + [design(A[:6], 0.5 * np.eye(3), x[:6]) for x in X]
    else:
        m.a = EntropyBlock(covariance=C, s=None if kind == "floors" else s)
        m.b, first, second = EntropyBlock(covariance=D, x=m.a.x), each(entropy, C), each(entropy, D)
        goal, value = 3 * m.a.entropy + 0.5 * m.b.entropy, 3 * first + 0.5 * second
    x = np.array(list(m.a.x.values()))
    if kind == "worst":
        m.t, shift = pyo.Var(), float(first[ok].max() - second[ok].max())
        m.rules.add(m.t <= m.a.entropy)
        m.rules.add(m.t <= m.b.entropy + shift)
        goal, value = m.t, np.minimum(first, second + shift)
    elif kind in ("floors", "information-floor"):
        pairs = [(goal, value)] if kind[0] == "i" else [(m.a.entropy, first), (m.b.entropy, second)]
        ok = ok | (kind == "floors")
        for variable, values in pairs:
            floor = float(np.quantile(values[ok], 0.8)) - 1e-6
            m.rules.add(variable >= floor)
            ok = ok & (values >= floor)
        goal, value, sense = 100 * cost @ x, -100 * X @ cost, pyo.minimize
    elif kind == "free-design":
        goal, value = goal - 0.2 * cost @ x, value - 0.2 * X @ cost
    if seed % 2:
        m.budget = pyo.Constraint(expr=cost @ x <= 3 * s)
        m.apart = pyo.Constraint(expr=x[1] + x[4] <= 1)
        ok = ok & (X[:, :n] @ cost <= 3 * s) & (X[:, 1] + X[:, 4] <= 1)
    m.goal = pyo.Objective(expr=goal, sense=sense)
    labels = [(k, i) for k in "ab" for i in range(n)] if kind == "tied" else list(range(n))
    return m, labels, X, np.where(ok, value, -np.inf)
