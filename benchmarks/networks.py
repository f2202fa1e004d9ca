"""Networks with the side constraints that modellers write. Sites and costs are synthetic.

The covariance is the benchmark matrix of that order if there is one, and else a synthetic kernel.
"""

import numpy as np
import pyomo.environ as pyo
from common import matrix
from scipy.spatial.distance import cdist

from pyomo_mesp import EntropyBlock


class Network:
    def __init__(self, n, s):
        self.rng = np.random.default_rng(0)
        self.sites = self.rng.random((n, 2))
        self.distances = cdist(self.sites, self.sites)
        C = matrix(n) if n in (63, 90, 124) else np.exp(-self.distances / 0.3) + np.eye(n) / 100
        model = self.model = pyo.ConcreteModel()
        model.design, model.rules = EntropyBlock(covariance=C, s=s), pyo.ConstraintList()
        model.goal = pyo.Objective(expr=model.design.entropy, sense=pyo.maximize)
        self.x, self.require = np.array(list(model.design.x.values())), model.rules.add

    def distances_from(self, count):
        """From this many further random places to every site."""
        return cdist(self.rng.random((count, 2)), self.sites)


def conflicts(n=124, s=20, apart=0.18):
    """No two stations close together, with a row for each pair."""
    net = Network(n, s)
    for i, j in np.argwhere(np.triu(net.distances < apart, 1)):
        net.require(net.x[i] + net.x[j] <= 1)
    return net.model


def coverage():
    """Each of 1,500 homes has a station nearby."""
    net = Network(90, 20)
    for nearby in net.distances_from(1500) < 0.2:
        if nearby.any():
            net.require(net.x[nearby].sum() >= 1)
    return net.model


def open_regions(big=1e6):
    """Stations only in regions that are paid for: by a big M or, if that is None, site by site."""
    net = Network(90, 20)
    home, fees = net.rng.integers(0, 12, 90), net.rng.uniform(0.2, 1, 12)
    is_open = net.model.is_open = pyo.Var(range(12), domain=pyo.Binary)
    for region, y in is_open.items():
        members = net.x[home == region]
        for row in [x <= y for x in members] if big is None else [members.sum() <= big * y]:
            net.require(row)
    net.require(pyo.quicksum(is_open.values()) <= 5)
    net.model.goal.expr -= fees @ np.array(list(is_open.values()))
    return net.model


def least_cost():
    """The cheapest network that reaches a given entropy."""
    net = Network(63, 15)
    net.require(net.model.design.entropy >= -31.0)
    net.model.goal.expr, net.model.goal.sense = net.rng.integers(10, 100, 63) @ net.x, pyo.minimize
    return net.model


def connected(n=124, s=25, reach=0.17):
    """Every station can relay to the hub, which a flow of one unit to each shows."""
    net = Network(n, s)
    links = (net.distances < reach) & ~np.eye(n, dtype=bool)
    hub, arcs = links.sum(axis=1).argmax(), [tuple(arc) for arc in np.argwhere(links).tolist()]
    flow = net.model.flow = pyo.Var(arcs, bounds=(0, None))
    net.x[hub].fix(1)
    for arc in arcs:
        for end in arc:
            net.require(flow[arc] <= (s - 1) * net.x[end])
    for i in np.delete(np.arange(n), hub):
        net.require(sum(flow[j, i] - flow[i, j] for j in links[i].nonzero()[0]) == net.x[i])
    return net.model


def assignment(towns=80):
    """Each town is served from a station, at a cost that is the distance."""
    net = Network(90, 12)
    net.model.share = pyo.Var(range(towns), range(90), bounds=(0, 1))
    shares = np.array(list(net.model.share.values())).reshape(towns, 90)
    for row in shares:
        net.require(pyo.quicksum(row) == 1)
        for share, x in zip(row, net.x, strict=True):
            net.require(share <= x)
    pairs = zip(net.distances_from(towns).ravel().tolist(), shares.flat, strict=True)
    net.model.goal.expr -= pyo.quicksum(distance * share for distance, share in pairs)
    return net.model
