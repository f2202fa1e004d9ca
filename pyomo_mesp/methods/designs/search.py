"""Branch and bound for D-optimal designs, on the m by m information and whole numbers of runs."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from pyomo_mesp.methods.depth_first.tables import (
    LOWEST,
    CountedDescent,
    SearchTables,
)
from pyomo_mesp.methods.designs import compiled as design
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.problem.structures import (
    RowInformation,
)
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# Work in one call of the kernel, in multiplications: a few milliseconds.
_BUDGET = 4_000_000
# The root is solved to this gap, or for so many rounds of so many steps on a working set.
_ROOT_GAP = 1e-7
_ROOT_ROUNDS = 60
_ROOT_STEPS = 400
# The most solves of the root in search of the rows' multipliers.
_PRICINGS = 30


class Tangent(NamedTuple):
    """The root's bound at x. Each run by which a candidate is from its better limit costs the
    difference between its entry of ``prices`` and ``price``."""

    bound: float
    value: float
    x: Array
    prices: Array
    price: float
    multipliers: Array


class Candidates:
    """A problem with each class of twins as one candidate, which may run ``most`` times.

    Attributes:
        kind: For each variable, its candidate.
        rank: For each variable, how many of its twins come before it.
    """

    def __init__(self, problem: Residual, twins: Indices | None) -> None:
        assert isinstance(problem.criterion, RowInformation)
        gram = problem.criterion.design_rows()
        twins = np.arange(len(gram.A)) if twins is None else twins
        _, firsts, self.kind, counts = np.unique(twins, True, True, True)
        order = np.argsort(self.kind, kind="stable")
        starts = counts.cumsum() - counts
        self.rank = np.empty(len(order), np.intp)
        self.rank[order] = np.arange(len(order)) - starts.repeat(counts)
        self.s = float(problem.s)
        self.most = counts.astype(float)
        self.A, self.ridge, m = np.ascontiguousarray(gram.A[firsts]), gram.ridge, gram.A.shape[1]
        self.norms = np.linalg.norm(self.A, axis=1) * (1.0 + (m + 4) * EPS)
        self.root = np.array(gram.root, order="C")
        self.known = self.root.T @ self.root + self.ridge * np.eye(m)
        self.gain = np.maximum.reduceat(problem.gain[order], starts)
        rounding = 8 * EPS * (abs(gram.constant) + abs(problem.offset))
        self.offset = gram.constant + problem.offset + rounding
        self.rows, self.sides = self._rows(problem, counts)

    def _rows(self, problem: Residual, counts: Indices) -> tuple[sparse.csr_array, Array]:
        """The rows that can bind, with the least of its twins' entries for each candidate."""
        entries = problem.A.tocoo()
        n = len(counts)
        keys = entries.row.astype(np.int64) * n + self.kind[entries.col]
        keys, place, present = np.unique(keys, return_inverse=True, return_counts=True)
        least = np.where(present < counts[keys % n], 0.0, np.inf)
        np.minimum.at(least, place, entries.data)
        A = sparse.csr_array((least, np.divmod(keys, n)), (len(problem.b), n))
        binding = (A.maximum(0) @ self.most > problem.b).nonzero()[0]
        A = A[binding]
        b = problem.b[binding]
        return A, b + 4 * EPS * (np.diff(A.indptr) + 4) * (abs(A) @ self.most + self.s + np.abs(b))

    def priced(self, multipliers: Array) -> tuple[Array, float]:
        """The gains and the offset with the rows priced in. No entry of a row is much above 1."""
        if not multipliers.any():
            return self.gain, self.offset
        size = multipliers @ (np.abs(self.sides) + 2 * self.s) + self.s * np.abs(self.gain).max()
        offset = self.offset + multipliers @ self.sides + 4 * EPS * (len(self.sides) + 4) * size
        return self.gain - self.rows.T @ multipliers, float(offset)

    def start(self) -> Array:
        """An x on few candidates, which are spread over the list."""
        n = len(self.A)
        x = np.zeros(len(self.A))
        some = np.random.default_rng(0).permutation(n)[: int(self.s) + 2 * len(self.known)]
        x[some] = self.s * self.most[some] / self.most[some].sum()
        return x

    def relax(self, x: Array, multipliers: Array, gap: float, limits: Limits) -> Tangent:
        """Solve the natural bound from x on. Only the support and the highest prices take steps."""
        n, m = self.A.shape
        gain, offset = self.priced(multipliers)
        x = x.copy()
        ids = np.arange(float(n))
        none = np.zeros(n)
        prices = np.empty(n)
        T = np.empty((m, m))
        W = np.empty((m, m))
        Z = np.empty((m, n))
        d = np.empty(2 * n)
        work = np.empty((5, max(n, m) + 1))
        extra = min(n, 100 + 8 * m + int(self.s))
        for left in range(_ROOT_ROUNDS, -1, -1):
            design.factorise(self.A, self.known, self.ridge, ids, x, W, T)
            ldet, trace = design.whiten(self.A, self.norms, self.root, self.ridge, ids, T, Z, d)
            rise, price = design.certify(m, trace, d, gain, none, self.most, self.s, prices, work)
            charge(1e-4 + 1e-9 * m * (n * m + _ROOT_STEPS * extra))
            value = ldet + offset + float(gain @ x)
            bound = ldet + offset + rise + 4 * EPS * (abs(ldet) + abs(rise))
            if not left or bound - value < gap or limits.expired:
                break
            inside = x > 0
            inside[np.argpartition(np.where(inside, np.inf, -prices), extra - 1)[:extra]] = True
            k = inside.nonzero()[0]
            own = x[inside]
            columns = Z.take(k, axis=1), d[k], gain[k], none[k], self.most[k], own
            design.ascend(*columns, self.s, 0.0, -gap, _ROOT_STEPS, W, work)
            x[k] = np.maximum(own, 0.0)
        if not np.isfinite(bound):
            raise DomainError("the natural bound could not be evaluated")
        return Tangent(bound, value, x, prices, price, multipliers)

    def tangent(self, limits: Limits) -> Tangent:
        """The root's bound, at the multipliers that make it least."""
        best = last = self.relax(self.start(), np.zeros(len(self.sides)), _ROOT_GAP, limits)

        def dual(multipliers: Array) -> tuple[float, Array]:
            nonlocal best, last
            if limits.expired:
                raise Overdue
            last = self.relax(last.x, np.maximum(multipliers, 0.0), 1e-5, limits)
            best = last if last.bound < best.bound else best
            return last.value, self.sides - self.rows @ last.x

        if (self.rows @ best.x > self.sides).any():
            box = [(0.0, 1e3)] * len(self.sides)
            options = {"maxfun": _PRICINGS, "ftol": 1e-7}
            with suppress(Overdue):
                minimize(dual, best.multipliers, jac=True, bounds=box, options=options)
        return best


class Designs(SearchTables):
    """The candidates that the root's prices leave in any design which beats the target.

    Attributes:
        variables: Those of these candidates. ``kind`` and ``rank`` are theirs.
    """

    def __init__(self, whole: Candidates, tangent: Tangent, target: float) -> None:
        lo = np.zeros(len(whole.most))
        up = whole.most.copy()
        design.screen(tangent.prices, tangent.price, max(tangent.bound - target, 0.0), lo, up)
        kept = np.argsort(-tangent.prices, kind="stable")
        kept = kept[up[kept] > 0]
        place = np.full(len(up), -1)
        place[kept] = np.arange(len(kept))
        self.order = np.arange(len(whole.kind))
        self.variables = (up > 0)[whole.kind].nonzero()[0]
        self.kind = place[whole.kind[self.variables]]
        self.rank = whole.rank[self.variables]
        self.columns = np.array([place[kept], lo[kept], up[kept], tangent.x[kept]])
        self.A = whole.A[kept]
        self.top = tangent.bound
        self.s = whole.s
        gain, offset = whole.priced(tangent.multipliers)
        uses = sparse.csr_array(whole.rows.T)[kept]
        self.data = (
            whole.norms[kept], whole.root, whole.known, whole.ridge,
            np.array([gain[kept], whole.gain[kept]]), np.array([offset, whole.offset]),
            uses.indptr.astype(np.int64), uses.indices.astype(np.int64), uses.data, whole.sides,
        )  # fmt: skip

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state)

    def state_of(self, columns: Array) -> State:
        """A node's limits, with the first of each candidate's twins in and the last out."""
        limits = np.zeros((2, len(self.A)))
        limits[:, columns[0].astype(np.intp)] = columns[1:3]
        lo, up = limits[:, self.kind]
        state = np.zeros(len(self.order), np.int8)
        state[self.variables] = np.where(self.rank < lo, 1, np.where(self.rank < up, FREE, 0))
        return state


class _Descent(CountedDescent):
    def __init__(self, search: Designs, state: State) -> None:
        self.search = search
        n, m = search.A.shape
        own = state[search.variables]
        self.state = state
        self.pool = np.empty((4, 8 * n))
        self.pool[:, :n], (lo, up) = search.columns, self.pool[1:3, :n]
        np.maximum(lo, np.bincount(search.kind, own == 1, n), out=lo)
        np.minimum(up, np.bincount(search.kind, own != 0, n), out=up)
        possible = np.count_nonzero(own == 1) == np.count_nonzero(state == 1)
        # Each open node has more runs fixed than the one below it.
        depth = int(search.s) + 3
        self.starts = np.zeros(depth, np.int64)
        self.bounds = np.full(depth, search.top)
        self.starts[1], self.cursor = n, np.array([possible and n > 0, 0, 0], np.int64)
        work = (
            np.empty((m, m)), np.empty((m, m)), np.empty(m * n), np.empty(2 * n),
            np.empty((6, max(n, m) + 1)), np.empty((4, len(search.data[-1]))),
        )  # fmt: skip
        stack = self.starts, self.bounds, self.cursor
        self.arguments = search.A, *search.data, search.s, *work, *stack

    @property
    def steps(self) -> int:
        return int(self.cursor[1])

    def run(self, target: float) -> int:
        if 2 * self.starts[self.cursor[0]] > self.pool.shape[1]:
            self.pool = np.hstack((self.pool, np.empty_like(self.pool)))
        before = self.steps
        status = design.descend(*self.arguments, self.pool, max(target, LOWEST), _BUDGET)
        charge(2e-5 + 1e-9 * (self.steps - before))
        return status

    def _node(self, q: int) -> tuple[float, State]:
        columns = self.pool[:, self.starts[q] : self.starts[q + 1]]
        return float(self.bounds[q]), self.search.state_of(columns)

    def leaf(self) -> tuple[float, State]:
        return self._node(self.cursor[0])

    def rest(self) -> Iterator[tuple[float, State]]:
        nodes = [self._node(q) for q in range(self.cursor[0])]
        if len(nodes) != 1 or not np.array_equal(nodes[0][1], self.state):
            return iter(nodes)
        # An open node keeps no x, so the same one would be cut short again. Split it.
        bound = nodes[0][0]
        columns = self.pool[:, : self.starts[1]]
        if not (free := columns[1] < columns[2]).any():
            return iter(nodes)
        j = np.where(free, columns[3] % 1, -1).argmax()
        down = columns.copy()
        rise = columns.copy()
        down[2, j] = np.clip(np.floor(columns[3, j]), columns[1, j], columns[2, j] - 1)
        rise[1, j] = down[2, j] + 1
        return ((bound, self.search.state_of(child)) for child in (down, rise))
