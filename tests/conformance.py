"""For each registered criterion, seeded data and the value of every subset from first principles.

A new criterion is tested by being listed in ``FORMS``.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from cases import kernel
from criterion_models import about_targets, about_the_rest, design, entropy

from pyomo_mesp import EntropyBlock
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.runtime import load

N, S = 9, 4
X = np.array(list(itertools.product((0.0, 1.0), repeat=N)))
SIZES = X.sum(axis=1)
C, WIDER, OTHER = 2.5 * kernel(N, 1), kernel(N + 3, 2), 2 * kernel(N, 3)
RUNS = np.random.default_rng(4).integers(-2, 3, (N, 3)) * (1.0, 10.0, 0.1)
RUNS[5], RUNS[7] = RUNS[2], 2 * RUNS[1]
COST = np.random.default_rng(5).integers(1, 7, N)
REGION = np.arange(N) % 3


class Form(NamedTuple):
    """The block's data and options, and the value of an x. The options are also flags."""

    data: Any
    value: Any
    options: dict = {}


FORMS = {
    "entropy": {"entropy": Form(C, lambda x: entropy(C, x))},
    "information": {
        "unchosen": Form(C, lambda x: about_the_rest(C, x)),
        "targets": Form(WIDER, lambda x: about_targets(WIDER, x), {"targets": [9, 10, 11]}),
    },
    "d-optimal": {
        "design": Form(RUNS, lambda x: design(RUNS, 0, x)),
        "prior": Form(RUNS, lambda x: design(RUNS, 0.5 * np.eye(3), x), {"prior": 0.5}),
    },
    "toy": {"toy": Form(C, lambda x: np.log1p(C**2 @ x).sum())},
}
KINDS = {name: kind for kind, forms in FORMS.items() for name in forms}
SHAPES = "plain", "rules", "free", "floor", "cap", "worst", "sum", "opening"


def form(name):
    return FORMS[KINDS[name]][name]


def block(name, **arguments):
    entry, own = CRITERIA[KINDS[name]], form(name)
    return load(entry.block)(**{entry.data: own.data}, **own.options, **arguments)


@cache
def values(name):
    return np.array([form(name).value(x) for x in X])


def model(name, shape):
    """The model, and for each row of X its objective as it is maximised: -inf if infeasible."""
    m, own, free = pyo.ConcreteModel(), values(name), shape in ("free", "floor")
    m.a, m.rules = block(name, s=(1, 6) if free else S), pyo.ConstraintList()
    x, goal = np.array(list(m.a.x.values())), m.a.component(m.a._output)
    ok = ((SIZES >= 1) & (SIZES <= 6) if free else SIZES == S) & (own > -np.inf)
    worth, sense, other = own, pyo.maximize, np.array([entropy(OTHER, x) for x in X])
    middle = float(np.quantile(own[ok], 0.7, method="lower"))
    if shape == "rules":
        m.budget, m.apart = (
            pyo.Constraint(expr=COST @ x <= 14),
            pyo.Constraint(expr=x[1] + x[4] <= 1),
        )
        x[0].fix(1), x[8].fix(0)
        ok &= (X @ COST <= 14) & (X[:, 1] + X[:, 4] <= 1) & (X[:, 0] > X[:, 8])
    elif shape == "free":
        goal, worth = goal - 0.15 * COST @ x, own - 0.15 * X @ COST
    elif shape == "floor":
        m.rules.add(goal >= middle - 1e-5)
        goal, worth, sense, ok = COST @ x, -X @ COST, pyo.minimize, ok & (own >= middle - 1e-5)
    elif shape == "cap":
        m.rules.add(goal <= middle + 1e-5)
        ok &= own <= middle + 1e-5
    elif shape == "worst":
        m.b, m.t = EntropyBlock(covariance=OTHER, x=m.a.x), pyo.Var()
        m.rules.add(m.t <= goal)
        m.rules.add(m.t <= m.b.entropy + (shift := float(own[ok].max() - other[ok].max())))
        goal, worth = m.t, np.minimum(own, other + shift)
    elif shape == "sum":
        m.b = EntropyBlock(covariance=OTHER, x=m.a.x)
        goal, worth = 3 * goal + 0.5 * m.b.entropy, 3 * own + 0.5 * other
    elif shape == "opening":
        m.open = pyo.Var(range(3), domain=pyo.Binary)
        for k in range(3):
            m.rules.add(x[k == REGION].sum() <= 1000 * m.open[k])
        goal -= sum(0.3 * (k + 1) * m.open[k] for k in range(3))
        worth = own - sum(0.3 * (k + 1) * X[:, k == REGION].max(axis=1) for k in range(3))
    m.goal = pyo.Objective(expr=goal, sense=sense)
    return m, np.where(ok, worth, -np.inf)


def command_line(name, folder):
    """The words that give the command this form."""
    own, words = form(name), [folder / "data.csv", "--criterion", KINDS[name]]
    pd.DataFrame(own.data).to_csv(words[0], header=False, index=False)
    for option, value in own.options.items():
        words += [f"--{option}", *np.ravel(value)]
    return [str(word) for word in words]
