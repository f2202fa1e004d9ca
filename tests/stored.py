"""The problems behind the files in data/, which release 0.1.0 wrote. Their numbers are exact."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_mesp import Problem


def matrix(n):
    places = (np.arange(n) ** 2 * 7 % 61, np.arange(n) * 5 % 17)
    C = 1 / (1 + sum(np.subtract.outer(p, p) ** 2 for p in places) / 64)
    return np.round(C * 256) / 256 + np.eye(n) / 8


def plain():
    """Stopped after five nodes."""
    model = Problem(matrix(30), 12, [np.arange(30)], [170]).to_pyomo()
    model.apart = pyo.Constraint(expr=model.design.x[0] * model.design.x[1] <= 0)
    return model


def extras():
    """Stopped after twelve nodes, some of them split on an integer."""
    m = Problem(matrix(20), 8).to_pyomo()
    x, unit = np.array(list(m.design.x.values())), 2.0**30
    m.spent, m.crews = pyo.Var(bounds=(0, 70 * unit)), pyo.Var(range(4), domain=pyo.Binary)
    m.risk = pyo.Var(bounds=(0, None))
    m.rows.add(m.spent == unit * np.arange(20) @ x)
    m.rows.add((m.spent / unit) ** 2 / 8192 <= m.risk)
    m.rows.add((-50, m.design.entropy + 0.5, 50))
    for k, crew in m.crews.items():
        m.rows.add(x[k::4].sum() <= 64 * crew)
    m.objective.expr -= m.spent / unit / 64 + m.risk + sum(m.crews.values()) / 2
    return m


def suppliers():
    """Finished, at 0.5 below the optimum."""
    m = Problem(np.diag([1.0, 4, 3]), 2).to_pyomo()
    m.buy, x = pyo.Var([0, 1], bounds=(0, 1e7)), m.design.x
    m.rows.add(m.buy[0] + m.buy[1] == 2 * x[0] + 2 * x[1] + 3 * x[2])
    m.choice = Disjunction(expr=[[m.buy[0] <= 0], [m.buy[1] <= 0]])
    m.objective.expr -= 0.1 * m.buy[0] + 0.2 * m.buy[1]
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m


def spacing():
    """Finished, at a subset that breaks the row."""
    m = Problem(np.diag([3.0, 2, 1]), 2).to_pyomo()
    m.rows.add(0.499 + 1e9 * (2 - m.design.x[0] - m.design.x[1]) >= 0.5)
    return m
