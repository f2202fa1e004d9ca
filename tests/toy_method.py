"""An exact method written against the interface alone: branching under Hadamard's inequality."""

import os

import numpy as np

from pyomo_mesp.methods.interface import ExactMethod, MethodProgress
from pyomo_mesp.methods.node_search import Expansion, NodeSearch
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.structures import MatrixEntropy
from pyomo_mesp.support.work import charge


class HadamardSearch(NodeSearch):
    """It leaves a file named by its process in ``folder``, if there is one."""

    def __init__(self, C, s, folder):
        self.C, self.s, self.folder = C, s, folder

    def expand(self, node, job):
        charge(1e-3)
        if self.folder is not None:
            (self.folder / str(os.getpid())).touch()
        ones, free = (node.state == 1).nonzero()[0], (node.state == FREE).nonzero()[0]
        picks, one_node = self.s - len(ones), SearchTotals(nodes=1)
        if picks in (0, len(free)):
            subset = np.where(node.state == FREE, picks > 0, node.state).astype(np.int8)
            return Expansion([], one_node.plus(job.workspace.evaluate(subset, node.bound)))
        known, cross = self.C[np.ix_(ones, ones)], self.C[np.ix_(ones, free)]
        variances = self.C[free, free] - (cross * np.linalg.solve(known, cross)).sum(axis=0)
        bound = np.linalg.slogdet(known)[1] + np.sort(np.log(variances))[-picks:].sum() + 1e-9
        children = [node._replace(state=node.state.copy()).at_most(bound) for _ in range(2)]
        for value, child in enumerate(children):
            child.state[free[variances.argmax()]] = value
        return Expansion(children, one_node)


class Hadamard(ExactMethod):
    name, needs, folder = "hadamard", (MatrixEntropy,), None

    def __init__(self, context):
        super().__init__(context)
        instance = context.workspace.problem.instance
        C = instance.criterion.covariance.dominant()
        self.node_search = HadamardSearch(C, instance.s, self.folder)

    def progress(self):
        return MethodProgress(remaining=1e-3)
