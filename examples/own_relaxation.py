"""A relaxation of your own, as a grey box. The data are synthetic.

With t the least eigenvalue of C, and F F' = C - t I, every subset S of size s has

    ldet C[S,S] = s log t + ldet(I + F' Diag(x) F / t),

and the right side is concave in x. The package cannot check either fact, so the bound comes back
with ``certified=False``.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy.sparse import coo_matrix

from pyomo_mesp import EntropyBlock, Problem, bound, solve


class Shifted(ExternalGreyBoxModel):
    def __init__(self, C, s):
        values, vectors = np.linalg.eigh(C)
        self.G = vectors * np.sqrt(values / values[0] - 1)  # F / sqrt(t)
        self.constant = s * np.log(values[0])

    def input_names(self):
        return [f"x{i}" for i in range(len(self.G))]

    def output_names(self):
        return ["entropy"]

    def set_input_values(self, x):
        self.M = np.eye(len(x)) + self.G.T @ (np.asarray(x)[:, None] * self.G)

    def evaluate_outputs(self):
        return np.array([self.constant + np.linalg.slogdet(self.M).logabsdet])

    def evaluate_jacobian_outputs(self):
        gradient = np.diag(self.G @ np.linalg.solve(self.M, self.G.T))
        n = len(gradient)
        # Explicit zeros keep the sparsity pattern constant, as Ipopt needs.
        return coo_matrix((gradient, (np.zeros(n, int), np.arange(n))), (1, n))


factor = np.random.default_rng(4).normal(size=(10, 30))
C = factor @ factor.T / 30
m = pyo.ConcreteModel()
m.design = EntropyBlock(covariance=C, s=4, relaxation=Shifted(C, 4))

own, best = bound(m), solve(Problem(C, 4))
print(own)
print(f"linx gives {bound(m, 'linx').value:.6f}, and the optimum is {best.value:.6f}")
