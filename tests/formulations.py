"""Small problems, each written in many equivalent ways, with every subset's value found directly.

A family takes a ``Way`` and returns the rest of the objective, and a function from a subset to
the best value of that rest, or to None if the subset is infeasible.
"""

import itertools
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.repn import generate_standard_repn
from reference import ldet, random_covariance, subsets
from scipy.sparse.csgraph import connected_components

from pyomo_mesp import EntropyBlock

N, S = 7, 3


class Way:
    """A model under construction. ``data`` draws the problem, and ``style`` how it is written."""

    def __init__(self, problem, style):
        self.data, self.style = np.random.default_rng(problem), np.random.default_rng(style)
        self.C = random_covariance(N, problem)
        m = self.model = pyo.ConcreteModel()
        m.design, m.rules = EntropyBlock(covariance=self.C, s=S), pyo.ConstraintList()
        self.x, self.entropy, self.add = list(m.design.x.values()), m.design.entropy, m.rules.add
        self.unit = self.pick(
            1.0, 10.0 ** self.style.integers(-9, 13), 10 ** self.style.uniform(-9, 12)
        )
        # Every quantity below stays under 40 units.
        self.looseness = self.pick(40.0, 10.0 ** self.style.integers(2, 11), 1e10)
        self.M = self.looseness * self.unit
        self.logic = self.pick("big-m", "folded", "gdp.bigm", "gdp.hull")
        self.weight, self.sign, self._count = 1.0, 1, itertools.count()

    def pick(self, *options):
        return options[self.style.integers(len(options))]

    def attach(self, component):
        self.model.add_component(f"part{next(self._count)}", component)
        return component

    def quantity(self):
        return self.attach(pyo.Var(bounds=(0, self.M)))

    def binary(self):
        return self.attach(pyo.Var(domain=pyo.Binary))

    def total(self, weights):
        """``weights @ x`` in the way's units: as it is, or through one or two variables."""
        found = sum(float(w) * self.unit * x for w, x in zip(weights, self.x, strict=True))
        for _ in range(self.pick(0, 1, 1, 2)):
            self.add((named := self.quantity()) == found)
            found = named
        return found

    def either(self, *branches):
        """One list of (body, side) pairs has each body <= side. Returns each one's binary."""
        if self.logic.startswith("gdp"):
            rows = [[body <= side for body, side in branch] for branch in branches]
            return [d.binary_indicator_var for d in self.attach(Disjunction(expr=rows)).disjuncts]
        switches = [self.binary() for _ in branches]
        self.add(sum(switches) == 1)
        for y, branch in zip(switches, branches, strict=True):
            for body, side in branch:
                if self.logic == "folded":
                    self.add(body + self.M * y <= side + self.M)
                else:
                    self.add(body <= side + self.M * (1 - y))
        return switches

    def weights(self):
        return self.data.integers(1, 100, N) / 10

    def some_total(self, weights):
        """The total of a subset, so that a row with this side is tight on paper."""
        return round(float(weights @ subsets(N, S)[self.data.integers(35)]), 1)

    def finish(self, rest):
        goal = self.weight * self.entropy + rest
        sense = pyo.maximize if self.sign > 0 else pyo.minimize
        self.model.goal = pyo.Objective(expr=self.sign * goal, sense=sense)
        if list(self.model.component_objects(Disjunction)):
            settings = {"bigM": self.M} if self.logic == "gdp.bigm" and self.pick(0, 1) else {}
            pyo.TransformationFactory(self.logic).apply_to(self.model, **settings)


def budget(way):
    w, price = way.weights(), way.data.choice([0.0, 0.05])
    cap = way.some_total(w) - way.data.choice([0.0, 1e-8])
    spent = way.total(w)
    way.add(spent <= cap * way.unit)
    return -price / way.unit * spent, lambda x: -price * (w @ x) if w @ x <= cap + 1e-12 else None


def either_or(way):
    v, w, fee = way.weights(), way.weights(), way.data.uniform(0, 1)
    cap, floor = way.some_total(v) - 3, way.some_total(w) + 3
    first, second = way.total(v), way.total(w)
    _, y = way.either([(first, cap * way.unit)], [(-second, -floor * way.unit)])
    return (
        -fee * y,
        lambda x: 0.0 if v @ x <= cap + 1e-9 else -fee if w @ x >= floor - 1e-9 else None,
    )


def suppliers(way):
    w, (a, b), fee = way.weights(), np.sort(way.data.uniform(0.02, 0.3, 2)), way.data.uniform(0, 2)
    p, q, demand = way.quantity(), way.quantity(), way.total(w)
    way.add(way.pick(p + q == demand, p + q >= demand))
    if way.pick(0, 0, 1):
        y, idle = way.binary(), way.quantity()
        p.setub(way.pick(None, way.M))
        way.add(idle == way.unit * (1 - y))
        for pair in ((p, q), (p, idle)):
            way.attach(pyo.SOSConstraint(rule=lambda _, pair=pair: (list(pair), [1, 2]), sos=1))
    else:
        _, y = way.either([(p, 0.0)], [(q, 0.0)])
    return -(a * p + b * q) / way.unit - fee * y, lambda x: -min(a * (w @ x) + fee, b * (w @ x))


def overtime(way):
    w, fee = way.weights(), way.data.uniform(0, 2)
    free, extra, y = way.some_total(w), way.quantity(), way.binary()
    extra.setub(way.pick(None, way.M))
    way.add(way.total(w) - extra <= free * way.unit)
    way.add(extra <= way.M * y)
    rest = -0.05 * extra / way.unit - fee * y
    return rest, lambda x: -(0.05 * (w @ x - free) + fee) * (w @ x > free + 1e-9)


def regions(way):
    region, price = way.data.integers(4, size=N), way.data.uniform(0.1, 1, 4)
    y = [way.binary() for _ in price]
    for j in np.unique(region):
        way.add(way.total(region == j) <= way.M * y[j])
    way.add(sum(y) <= 2)

    def value(x):
        used = np.unique(region[x > 0])
        return -price[used].sum() if len(used) <= 2 else None

    return -sum(p * v for p, v in zip(price, y, strict=True)), value


def spacing(way):
    sites = way.data.random((N, 2))
    D = np.linalg.norm(sites[:, None] - sites, axis=2).round(3)
    apart = np.sort(D[np.triu_indices(N, 1)])[way.data.integers(12)] + way.data.choice([0, 1e-3])
    for i, j in itertools.combinations(range(N), 2):
        way.add(D[i, j] * way.unit + way.M * (2 - way.x[i] - way.x[j]) >= apart * way.unit)
    return 0, lambda x: 0.0 if (D + np.eye(N))[np.ix_(x > 0, x > 0)].min() >= apart - 1e-9 else None


def trucks(way):
    w, size = way.weights(), way.data.integers(2, 8, 2)
    k = [way.attach(pyo.Var(domain=pyo.NonNegativeIntegers)) for _ in size]
    for count in k:
        count.setub(way.pick(None, way.looseness))
    way.add(way.total(w) <= way.unit * (int(size[0]) * k[0] + int(size[1]) * k[1]))
    plans = np.array(list(itertools.product(range(16), repeat=2)))
    costs = plans @ [0.3, 0.4]
    return -0.3 * k[0] - 0.4 * k[1], lambda x: -costs[plans @ size >= w @ x - 1e-9].min()


def tariff(way):
    w, knots, costs = way.weights(), [0, 8, 13, 19, 40], np.cumsum(way.data.uniform(0, 1.5, 5))
    amount, cost = way.attach(pyo.Var(bounds=(0, 40 * way.unit))), way.attach(pyo.Var())
    way.add(amount == way.total(w))
    points, form = [k * way.unit for k in knots], way.pick("SOS2", "SOS2", "CC", "INC")
    settings = {"pw_constr_type": "EQ", "pw_repn": form, "warning_tol": 0.0, "force_pw": True}
    way.attach(pyo.Piecewise(cost, amount, pw_pts=points, f_rule=costs.tolist(), **settings))
    return -cost, lambda x: -np.interp(w @ x, knots, costs)


def least_cost(way):
    w, values = way.weights(), np.sort([ldet(way.C, x) for x in subsets(N, S)])
    floor = values[way.data.integers(20, 35)] + way.data.choice([0.0, 1e-7])
    way.weight, way.sign = way.pick(0.0, 0.0, 1e-4, 0.1), way.pick(1, -1)
    entropy = way.entropy
    if way.pick(0, 1):
        way.add((entropy := way.attach(pyo.Var())) <= way.entropy)
    way.add(entropy >= floor)
    return -way.total(w) / way.unit, lambda x: -w @ x if ldet(way.C, x) >= floor else None


def hypograph(way):
    w, cap = way.weights(), way.data.choice([np.inf, 1.0])
    t = way.attach(pyo.Var(bounds=way.pick((None, None), (-way.M, way.M))))
    way.weight = 0.0
    way.add(t <= way.unit * way.entropy)
    if cap < np.inf:
        way.add(t <= cap * way.unit)
    return (t - 0.05 * way.total(w)) / way.unit, lambda x: min(ldet(way.C, x), cap) - 0.05 * w @ x


def bonus(way):
    w, values = way.weights(), np.sort([ldet(way.C, x) for x in subsets(N, S)])
    level = values[-way.data.integers(1, 6)] - 1e-4
    way.entropy.bounds = -way.looseness / 2, way.looseness / 2
    scaled = way.unit * way.entropy
    y, _ = way.either([(-scaled, -level * way.unit)], [(scaled, level * way.unit)])
    return y - 0.3 * way.total(w) / way.unit, lambda x: (ldet(way.C, x) >= level) - 0.3 * w @ x


def service(way):
    far, x = way.data.random((3, N)), way.x
    a = np.array([[way.quantity() for _ in x] for _ in far])
    for row in a:
        way.add(sum(row) == way.unit)
    for i, column in enumerate(a.T):
        for part in way.pick([sum(column)], column):
            way.add(part <= way.M * x[i])
    return -sum((far * a).flat) * 3 / way.unit, lambda x: -3 * far[:, x > 0].min(axis=1).sum()


def network(way):
    linked = np.triu(way.data.random((N, N)) < 0.45, 1)
    linked, x = linked | linked.T, way.x
    flow = {(i, j): way.quantity() for i, j in np.argwhere(linked).tolist()}
    x[0].fix(1)
    for (i, j), f in flow.items():
        f.setub(way.pick(None, way.M))
        way.add(f <= way.M * x[i])
        way.add(f <= way.M * x[j])
    for i in range(1, N):
        way.add(sum(flow[j, i] - flow[i, j] for j in linked[i].nonzero()[0]) == way.unit * x[i])

    def value(x):
        return 0.0 if x[0] and connected_components(linked[np.ix_(x > 0, x > 0)])[0] == 1 else None

    return 0, value


def cone(way):
    F, t = way.data.normal(size=(N, 2)), way.quantity()
    t.setub(way.pick(None, way.M))
    Q, x = F @ F.T + np.eye(N), np.array(way.x)
    risk = way.pick(x @ Q @ x, sum((f @ x) ** 2 for f in F.T) + sum(v * v for v in x))
    if (form := way.pick("square", "root", "rotated")) == "rotated":
        way.add(way.unit**2 * risk <= t * (r := way.quantity()))
        rest = (t + r) / 2
    else:
        way.add(way.unit**2 * risk <= t**2 if form == "square" else way.unit * pyo.sqrt(risk) <= t)
        rest = t
    return -0.3 * rest / way.unit, lambda x: -0.3 * np.sqrt(x @ Q @ x)


def economies(way):
    w, p, q = way.weights(), way.quantity(), way.quantity()
    if way.pick(0, 1):
        way.add(q == way.total(w))
        way.add(p >= way.unit * (q / way.unit) ** 0.6)
    else:
        way.add(way.unit * (p / way.unit) ** (1 / 0.6) == way.total(w))
    return -0.5 * p / way.unit, lambda x: -0.5 * (w @ x) ** 0.6


FAMILIES = [
    budget, either_or, suppliers, overtime, regions, spacing, trucks, tariff, least_cost, hypograph,
    bonus, service, network, cone, economies,
]  # fmt: skip


def written(family, problem, style):
    """The way, every subset as a row, and each one's objective as maximised; -inf if infeasible."""
    way = Way(problem, style)
    rest, value = family(way)
    way.finish(rest)
    X = subsets(N, S)
    rests = [value(x) for x in X]
    pairs = zip(X, rests, strict=True)
    return (
        way,
        X,
        np.array([-np.inf if v is None else way.weight * ldet(way.C, x) + v for x, v in pairs]),
    )


def violations(model):
    """The constraints that the loaded point misses by over 1e-6, and over 4 eps of their terms."""
    missed = []
    for row in model.component_data_objects(pyo.Constraint, active=True):
        form = generate_standard_repn(row.body, quadratic=False)
        pairs = zip(form.linear_coefs, form.linear_vars, strict=True)
        terms = [Fraction(float(a)) * Fraction(v.value) for a, v in pairs]
        terms += [Fraction(float(pyo.value(part or 0))) for part in [form.constant]]
        if form.nonlinear_expr is not None:
            terms.append(Fraction(float(pyo.value(form.nonlinear_expr))))
        for sign, side in ((1, row.ub), (-1, row.lb)):
            if side is not None:
                size = sum(map(abs, terms)) + abs(side)
                if form.nonlinear_expr is not None:
                    size = _size(row.body)
                if sign * (sum(terms) - Fraction(float(side))) > max(1e-6, 2.0**-50 * size):
                    missed.append(row.name)
    for v in model.component_data_objects(pyo.Var):
        if v.value is not None and v.value != np.clip(
            v.value, v.lb, v.ub if v.has_ub() else np.inf
        ):
            missed.append(v.name)
        if v.value is not None and v.is_integer() and v.value % 1:
            missed.append(v.name)
    for members in model.component_data_objects(pyo.SOSConstraint, active=True):
        used = np.flatnonzero([v.value for v, _ in sorted(members.get_items(), key=lambda p: p[1])])
        if len(used) and np.ptp(used) >= members.level:
            missed.append(members.name)
    return missed


def _size(expression):
    """The size of a nonlinear body's terms, with room for the rounding of each."""
    parts = expression.args if expression.getname() == "sum" else [expression]
    return 4 * sum(abs(pyo.value(part)) for part in parts)
