"""Branch and bound for D-, A- and I-optimal designs, on the information matrix of m parameters.

A design gives each *candidate* i a whole number x_i of *runs*, s in all. Its information is M(x)
= prior + the sum of x_i a_i a_i'. It maximises the log-determinant of M, or else -trace L'M^-1 L,
plus linear gains. The problem arrives with binary variables. Interchangeable variables, called
*twins*, are merged here into one candidate that may run several times.

The *natural bound* lets x be fractional. Its tangent at any x is a linear upper bound, whose slopes
are the candidates' *prices*. Linear constraints, or *rows*, are *priced* by moving them into the
gains with Lagrange multipliers. The *target* is the value that a design must beat. A *state* marks
each binary variable as chosen (1), left out (0) or ``FREE``.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.optimize import minimize

from pyomo_mesp.methods.depth_first.tables import (
    LOWEST,
    CountedDescent,
    SearchTables,
)
from pyomo_mesp.methods.designs.compiled import ascent, descent, runs
from pyomo_mesp.methods.designs.compiled import tangent as tangents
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


class DesignBoundParams:
    """The tuning of the root's bound, and of the calls of the compiled search.

    Attributes:
        steps_per_call: The multiplications in one call of the search, which take a few
            milliseconds.
        root_gap: The root's relaxation is solved until its bound is this close to its value. The
            further solves that optimise the rows' multipliers are less accurate.
        root_rounds: The most rounds in one solve. Each round optimises x on a few of the
            candidates.
        root_steps: The most steps in one round.
        most_pricings: About the most solves of the root while the rows' multipliers are optimised.
    """

    steps_per_call = 4_000_000
    root_gap = 1e-7
    root_rounds = 60
    root_steps = 400
    most_pricings = 30


class Tangent(NamedTuple):
    """The linear upper bound that the root's relaxation gives at the fractional design x.

    Attributes:
        bound: The upper bound on every feasible design.
        value: The relaxation's objective at x, with the rows priced.
        prices: The slope of the linear bound for each candidate.
        price: The price of the last run taken, if the s runs go to the highest prices. Each run
            that a design adds to a candidate below this price, or withholds from one above it,
            lowers the design's bound by the difference of the two prices.
        multipliers: The Lagrange multipliers of the rows.
    """

    bound: float
    value: float
    x: Array
    prices: Array
    price: float
    multipliers: Array


def work_space(n: int, L: Array) -> tuple[Array, ...]:
    """The work arrays of the compiled ``tangent``, for n candidates and the trace's factor L."""
    m = len(L)
    longest = max(n, m) + 1
    matrices = np.empty((m, m)), np.empty((m, m)), np.empty_like(L)
    vectors = np.empty(m * n), np.empty(2 * n), np.empty(2 * longest)
    return *matrices, *vectors, np.empty((7, longest))


class Candidates:
    """The design problem, with each class of twins merged into one candidate.

    Attributes:
        kind: For each binary variable, its candidate.
        rank: For each binary variable, how many of its twins come before it.
        most: For each candidate, the most runs that it may have.
        A: The vectors a_i, as rows. ``norms`` has their lengths, rounded up.
        prior: The prior information, which is ``root' root + ridge I``.
        L: The lower triangular factor in the trace, with no columns for a log-determinant.
        rows: The matrix of the constraints ``rows @ x <= sides``.
    """

    def __init__(self, problem: Residual, twins: Indices | None) -> None:
        assert isinstance(problem.criterion, RowInformation)
        data = problem.criterion.design_rows()
        twins = np.arange(len(data.A)) if twins is None else twins
        _, firsts, self.kind, counts = np.unique(twins, True, True, True)
        order = np.argsort(self.kind, kind="stable")
        starts = counts.cumsum() - counts
        self.rank = np.empty(len(order), np.intp)
        self.rank[order] = np.arange(len(order)) - starts.repeat(counts)
        self.s = float(problem.s)
        self.most = counts.astype(float)
        self.A = np.ascontiguousarray(data.A[firsts])
        self.ridge = data.ridge
        m = data.A.shape[1]
        self.norms = np.linalg.norm(self.A, axis=1) * (1.0 + (m + 4) * EPS)
        self.root = np.array(data.root, order="C")
        self.prior = self.root.T @ self.root + self.ridge * np.eye(m)
        self.L = np.zeros((m, 0))
        if data.targets is not None:
            self.L = np.ascontiguousarray(qr(data.targets.T, mode="r")[0].T)
        self.doubt = data.doubt + 4 * m * m * EPS
        self.gain = np.maximum.reduceat(problem.gain[order], starts)
        rounding = 8 * EPS * (abs(data.constant) + abs(problem.offset))
        self.offset = data.constant + problem.offset + rounding
        self.rows, self.sides = self._rows(problem, counts)

    def _rows(self, problem: Residual, counts: Indices) -> tuple[sparse.csr_array, Array]:
        """The rows on the candidates, and their right-hand sides with an allowance for rounding.

        A candidate's coefficient is the least of its twins' coefficients, which relaxes the row.
        Rows that no design can violate are dropped.
        """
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

    def compiled_problem(self, kept: Indices | slice) -> tuple[Any, ...]:
        """The data of these candidates, as the compiled ``tangent`` takes them."""
        candidates = self.A[kept], self.norms[kept]
        return *candidates, self.root, self.prior, self.ridge, self.L, self.doubt, self.s

    def priced(self, multipliers: Array) -> tuple[Array, float]:
        """The gains and the objective's constant, with the rows priced by these multipliers.

        The constant's allowance for rounding assumes that no entry of a row is much above 1.
        """
        if not multipliers.any():
            return self.gain, self.offset
        size = multipliers @ (np.abs(self.sides) + 2 * self.s) + self.s * np.abs(self.gain).max()
        offset = self.offset + multipliers @ self.sides + 4 * EPS * (len(self.sides) + 4) * size
        return self.gain - self.rows.T @ multipliers, float(offset)

    def start(self) -> Array:
        """A first fractional design, on a small pseudo-random sample of the candidates."""
        n = len(self.A)
        x = np.zeros(len(self.A))
        some = np.random.default_rng(0).permutation(n)[: int(self.s) + 2 * len(self.prior)]
        x[some] = self.s * self.most[some] / self.most[some].sum()
        return x

    def relax(self, x: Array, multipliers: Array, gap: float, limits: Limits) -> Tangent:
        """Solve the natural bound to within ``gap``, starting from x, at fixed multipliers.

        Each round moves weight only among the candidates that have runs or have the highest prices.
        """
        n, m = self.A.shape
        gain, offset = self.priced(multipliers)
        x = x.copy()
        ids = np.arange(float(n))
        zeros = np.zeros(n)
        prices = np.empty(n)
        problem = self.compiled_problem(slice(None))
        space = work_space(n, self.L)
        _, W, K, room, d, e, scratch = space
        extra = min(n, 100 + 8 * m + int(self.s))
        for rounds_left in range(DesignBoundParams.root_rounds, -1, -1):
            value, bound, price = tangents.tangent(
                problem, space, ids, gain, zeros, self.most, x, prices
            )
            # Estimate the work of one round.
            charge(1e-4 + 1e-9 * m * (n * m + DesignBoundParams.root_steps * extra))
            value += offset + float(gain @ x)
            bound += offset + 4 * EPS * abs(bound)
            if not rounds_left or bound - value < gap or limits.expired:
                break
            working = x > 0
            working[np.argpartition(np.where(working, np.inf, -prices), extra - 1)[:extra]] = True
            k = working.nonzero()[0]
            working_x = x[working]
            Z = room.reshape(m, n).take(k, axis=1)
            columns = Z, K, d[k], e[k], gain[k], zeros[k], self.most[k], working_x
            ascent.ascend(*columns, self.s, 0.0, -gap, DesignBoundParams.root_steps, W, scratch)
            x[k] = np.maximum(working_x, 0.0)
        if not np.isfinite(bound):
            raise DomainError("the natural bound could not be evaluated")
        return Tangent(bound, value, x, prices, price, multipliers)

    def tangent(self, limits: Limits) -> Tangent:
        """The root's bound, with the rows' multipliers optimised to make it lowest."""
        best = last = self.relax(
            self.start(), np.zeros(len(self.sides)), DesignBoundParams.root_gap, limits
        )

        def dual(multipliers: Array) -> tuple[float, Array]:
            nonlocal best, last
            if limits.expired:
                raise Overdue
            last = self.relax(last.x, np.maximum(multipliers, 0.0), 1e-5, limits)
            best = last if last.bound < best.bound else best
            return last.value, self.sides - self.rows @ last.x

        if (self.rows @ best.x > self.sides).any():
            box = [(0.0, 1e3)] * len(self.sides)
            options = {"maxfun": DesignBoundParams.most_pricings, "ftol": 1e-7}
            with suppress(Overdue):
                minimize(dual, best.multipliers, jac=True, bounds=box, options=options)
        return best


class Designs(SearchTables):
    """The search's tables, on only the candidates that can be in a design which beats the target.

    The root's prices rule out the other candidates, and may narrow the limits on the runs.

    Attributes:
        variables: The binary variables of the kept candidates. For each of these, ``kind`` is its
            candidate, and ``rank`` is how many of its twins come before it.
        columns: The root node, with a column for each kept candidate. The four rows are its index,
            its least and its most runs, and its x.
        top: The root's bound.
        problem: The criterion's data, and ``linear`` has the gains and the constraints. Both are in
            the order in which the compiled ``descend`` takes them.
    """

    def __init__(self, whole: Candidates, tangent: Tangent, target: float) -> None:
        lo = np.zeros(len(whole.most))
        up = whole.most.copy()
        runs.screen(tangent.prices, tangent.price, max(tangent.bound - target, 0.0), lo, up)
        kept = np.argsort(-tangent.prices, kind="stable")
        kept = kept[up[kept] > 0]
        place = np.full(len(up), -1)
        place[kept] = np.arange(len(kept))
        self.order = np.arange(len(whole.kind))
        self.variables = (up > 0)[whole.kind].nonzero()[0]
        self.kind = place[whole.kind[self.variables]]
        self.rank = whole.rank[self.variables]
        self.columns = np.array([place[kept], lo[kept], up[kept], tangent.x[kept]])
        self.problem = whole.compiled_problem(kept)
        self.L = whole.L
        self.top = tangent.bound
        self.s = whole.s
        gain, offset = whole.priced(tangent.multipliers)
        uses = sparse.csr_array(whole.rows.T)[kept]
        self.linear = (
            np.array([gain[kept], whole.gain[kept]]),
            np.array([offset, whole.offset]),
            uses.indptr.astype(np.int64),
            uses.indices.astype(np.int64),
            uses.data,
            whole.sides,
        )

    def descend(self, state: State) -> "_DesignDescent":
        return _DesignDescent(self, state)

    def state_of(self, columns: Array) -> State:
        """Convert a node, laid out like ``self.columns``, to a state of the binary variables.

        A candidate that has from lo to up runs has its first lo twins chosen, and its twins from
        number up on left out.
        """
        limits = np.zeros((2, self.columns.shape[1]))
        limits[:, columns[0].astype(np.intp)] = columns[1:3]
        lo, up = limits[:, self.kind]
        state = np.zeros(len(self.order), np.int8)
        state[self.variables] = np.where(self.rank < lo, 1, np.where(self.rank < up, FREE, 0))
        return state


class _DesignDescent(CountedDescent):
    """A depth-first search of the designs that agree with a state.

    The open nodes form a stack. Node q has the columns of ``pool`` from ``starts[q]`` to
    ``starts[q + 1]``, and ``cursor[0]`` is the number of nodes.
    """

    def __init__(self, tables: Designs, state: State) -> None:
        self.tables = tables
        n = tables.columns.shape[1]
        kept_state = state[tables.variables]
        self.state = state
        self.pool = np.empty((4, 8 * n))
        self.pool[:, :n] = tables.columns
        lo, up = self.pool[1:3, :n]
        np.maximum(lo, np.bincount(tables.kind, kept_state == 1, n), out=lo)
        np.minimum(up, np.bincount(tables.kind, kept_state != 0, n), out=up)
        # The state has no useful design if it chooses a variable whose candidate was ruled out.
        possible = np.count_nonzero(kept_state == 1) == np.count_nonzero(state == 1)
        # Each node on the stack requires more runs than the one below it, which limits the depth.
        depth = int(tables.s) + 3
        self.starts = np.zeros(depth, np.int64)
        self.bounds = np.full(depth, tables.top)
        self.starts[1] = n
        self.cursor = np.array([possible and n > 0, 0, 0], np.int64)
        row_scratch = np.empty((4, len(tables.linear[-1])))
        stack = self.starts, self.bounds, self.cursor
        space = work_space(n, tables.L)
        self.arguments = tables.problem, space, *tables.linear, row_scratch, *stack

    @property
    def steps(self) -> int:
        return int(self.cursor[1])

    def run(self, target: float) -> int:
        if 2 * self.starts[self.cursor[0]] > self.pool.shape[1]:
            self.pool = np.hstack((self.pool, np.empty_like(self.pool)))
        steps_before = self.steps
        status = descent.descend(
            *self.arguments, self.pool, max(target, LOWEST), DesignBoundParams.steps_per_call
        )
        charge(2e-5 + 1e-9 * (self.steps - steps_before))
        return status

    def _node(self, q: int) -> tuple[float, State]:
        columns = self.pool[:, self.starts[q] : self.starts[q + 1]]
        return float(self.bounds[q]), self.tables.state_of(columns)

    def leaf(self) -> tuple[float, State]:
        return self._node(self.cursor[0])

    def rest(self) -> Iterator[tuple[float, State]]:
        nodes = [self._node(q) for q in range(self.cursor[0])]
        if len(nodes) != 1 or not np.array_equal(nodes[0][1], self.state):
            return iter(nodes)
        # The only open node is the one that this search began with. A returned node does not keep
        # its x, so another search of it would pause at the same point. Split it to ensure progress.
        bound = nodes[0][0]
        columns = self.pool[:, : self.starts[1]]
        if not (free := columns[1] < columns[2]).any():
            return iter(nodes)
        j = np.where(free, columns[3] % 1, -1).argmax()
        down = columns.copy()
        up = columns.copy()
        down[2, j] = np.clip(np.floor(columns[3, j]), columns[1, j], columns[2, j] - 1)
        up[1, j] = down[2, j] + 1
        return ((bound, self.tables.state_of(child)) for child in (down, up))
