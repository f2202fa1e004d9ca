"""Proofs that take one worker over ten seconds, by the method that ends them, and short ones."""

import os

import networks
import pyomo.environ as pyo
from common import kernel, matern, problem, sites, uniform_runs, with_targets

from pyomo_mesp import DOptimalBlock, InformationBlock, Problem, VarianceBlock


def model(block):
    m = pyo.ConcreteModel()
    m.design = block
    return m


def targets(n, k, s, block=InformationBlock):
    return model(block(covariance=with_targets(n, k), s=s, targets=range(n, n + k * k)))


def design(n, m, s):
    A, limits = uniform_runs(n, m, 6)
    return model(DOptimalBlock(candidates=A, s=s, repeats=limits))


LONG = {
    "tree: 25 connected sites of 124": networks.connected,
    "cluster tables: 150 of kernel 500": lambda: Problem(kernel(500), 150),
    "dolls: 8 of 200 for 225 targets": lambda: targets(200, 15, 8),
    "design: 20 runs of 150 by 14": lambda: design(150, 14, 20),
    "tree and cluster tables alike: 30 of 100 for 9 targets": lambda: targets(100, 3, 30),
    "variance: 10 of 100 for 225 targets": lambda: targets(100, 15, 10, VarianceBlock),
}
SHORT = {
    "kernel 30, s = 10": lambda: Problem(kernel(30), 10),
    "kernel 100, s = 10": lambda: Problem(kernel(100), 10),
    "kernel 200, s = 60": lambda: Problem(kernel(200), 60),
    "length 0.4": lambda: Problem(matern(sites(100), 0.4), 30),
    "n = 124, constrained": lambda: problem(124, 70, True),
    "n = 2000, s = 80": lambda: problem(2000, 80),
    "conflicts": networks.conflicts,
    "information": lambda: targets(100, 15, 10),
    "design": lambda: design(100, 10, 15),
    "variance": lambda: targets(100, 15, 5, VarianceBlock),
}


def chosen():
    """The long proofs whose titles begin with MESP_PROOFS, by default all."""
    return [pair for pair in LONG.items() if pair[0].startswith(os.environ.get("MESP_PROOFS", ""))]
