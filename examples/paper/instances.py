"""The paper's instances, each with one heuristic solution that all the experiments share."""

import numpy as np
from constraints import generate
from scipy.io import loadmat
from scipy.linalg.lapack import dpstrf
from tqdm import tqdm

from pyomo_mesp import Problem, heuristic

ORDERS = (63, 90, 124)
# The first and last s, by whether there are side constraints, and by n.
SIZES = {
    False: {63: (2, 62), 90: (2, 89), 124: (2, 123), 300: (80, 120)},
    True: {63: (3, 52), 90: (4, 87), 124: (11, 110)},
}


class Benchmarks:
    def __init__(self, folder, thin, quick, seed):
        self.folder, self.thin, self.quick, self.seed = folder, thin, quick, seed
        self.orders = ORDERS[:1] if quick else ORDERS
        self._solutions = {}

    def missing(self):
        names = [f"data{n}.mat" for n in self.orders + (2000,) * (not self.quick)]
        names += [f"linconstr{n}.mat" for n in self.orders if self.seed is None]
        return [name for name in names if not (self.folder / name).is_file()]

    def covariance(self, n):
        if n != 300:
            return loadmat(self.folder / f"data{n}.mat")["C"]
        # The paper does not say which submatrix it took. The leading one is singular, so this
        # takes the first 300 pivots of a Cholesky factorization with complete pivoting.
        C = self.covariance(2000)
        kept = np.sort(dpstrf(C)[1][:n] - 1)
        return C[np.ix_(kept, kept)]

    def sizes(self, first, last, slow=False):
        step = self.thin if slow else 1
        return [10, 45] if self.quick else list(range(first, last + 1, step))

    def side_constraints(self, n):
        if self.seed is None:
            found = loadmat(self.folder / f"linconstr{n}.mat")
            return found["A"], found["b"]
        # Middle sizes only: cutting off the extreme ones too leaves little that is feasible.
        C, sizes = self.covariance(n), self.sizes(n // 5 + 1, 4 * n // 5)
        best = [self._incumbent(Problem(C, s)).selected for s in sizes]
        return generate(np.array([np.isin(range(n), chosen) for chosen in best], int), self.seed)

    def _incumbent(self, problem):
        key = problem.n, problem.s, len(problem.b)
        if key not in self._solutions:
            self._solutions[key] = heuristic(problem)
        return self._solutions[key]

    def each(self, title, large=False):
        """Each feasible instance's description, problem and incumbent."""
        for constrained, ranges in SIZES.items():
            kind = "CMESP" if constrained else "MESP"
            for n in self.orders + (300,) * (large and not constrained and not self.quick):
                C, rows = self.covariance(n), self.side_constraints(n) if constrained else ()
                sizes = self.sizes(*ranges[n], slow=n == 300)
                for s in tqdm(sizes, f"{title}, {kind}, n = {n}", leave=False, disable=None):
                    problem = Problem(C, s, *rows)
                    if (incumbent := self._incumbent(problem)).selected:
                        yield {"problem": kind, "n": n, "s": s}, problem, incumbent
