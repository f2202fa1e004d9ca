"""The presolved problem as the continuous solvers meet it: few columns, and rows on demand."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints import objective
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.nonlinear.row import separate
from pyomo_mesp.constraints.pool import Pool
from pyomo_mesp.constraints.presolve import (
    Presolved,
    big_m,
    cleanup,
    implications,
    presolve,
    scaling,
)
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.constraints.projection import Projection
from pyomo_mesp.constraints.propagation import Infeasible, propagate
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits

# The most other variables, and rows, that every Newton system gets. A tree solves thousands of
# systems roughly, and a bound solves one accurately.
_FOR_TREE = (150, 24)
_FOR_BOUND = (500, 2000)
# The most entries in those rows, once they are dense.
_DENSE_ENTRIES = 400_000


def prepare(instance: Instance, limits: Limits, for_tree: bool = True) -> Master | None:
    """The instance's master problem, or None if presolve finds nothing feasible.

    Outside the tree, rows on x alone stay as written, so that a bound is that of the relaxation
    which the user stated, and can be set beside published ones.
    """
    if instance.spacing and instance.spacing.capacity() < instance.least:
        return None
    source = objective.with_value_ranges(instance)
    if for_tree and instance.least < instance.s:
        source = _with_slacks_set(source, len(instance.labels))
    aside = ~source.rows_with(np.arange(source.size) >= source.n) & (source.lengths > 1)
    aside &= not for_tree
    if (presolved := presolve(source.keeping(~aside), limits, strengthen=True)) is None:
        return None
    rows = scaling.normalise(source.keeping(aside))
    program = presolved.program.adding(rows.entries, rows.b, rows.noise, rows.equal)
    return Master(
        instance, replace(presolved, program=program), _FOR_TREE if for_tree else _FOR_BOUND
    )


def _with_slacks_set(program: Program, labelled: int) -> Program:
    """Under a free size, a budget buys only so many variables. Slacks make up the rest."""
    A = program.A
    most = program.s
    for i in (2 * program.lengths > labelled).nonzero()[0]:
        row = slice(A.indptr[i], A.indptr[i + 1])
        side = program.b[i] + program.noise[i]
        if A.indices[row].max() < labelled and (costs := np.sort(A.data[row]))[0] >= 0:
            fitting = np.count_nonzero(costs.cumsum() <= side + 1e-5 * (1.0 + abs(side)))
            most = min(most, int(fitting) + labelled - len(costs))
    lower = program.lower.copy()
    lower[labelled : min(labelled + program.s - most, program.n)] = 1.0
    return replace(program, lower=lower)


class Master:
    """Columns z = (x, the other variables that are kept, a theta for each projected group).

    Attributes:
        columns: The presolved program's column for each of z before the thetas.
        program: The rows that have no projected column, on z.
        pool: Its inequalities, and the cuts found since.
        eager: The pool's rows that are in every Newton system.
        objective: How the criteria enter.
    """

    def __init__(self, instance: Instance, presolved: Presolved, sizes: tuple[int, int]) -> None:
        self.instance = instance
        self.presolved = presolved
        whole = presolved.program
        self.n = whole.n
        self.nonlinear = whole.nonlinear
        kept = _kept_columns(whole, sizes[0])
        self.columns = kept.nonzero()[0]
        projected = whole.free & ~kept
        self.projection = Projection(whole, projected, self.columns) if projected.any() else None
        self.program = program = self._restrict(whole.keeping(~whole.rows_with(projected)), kept)
        self.objective = objective.MasterObjective(instance, whole, program)

        dense = program.equal & (program.equal.sum() * program.size <= _DENSE_ENTRIES)
        equalities = program.keeping(dense)
        self.pool = Pool(program.keeping(~dense).one_sided)
        self.eager = np.arange(len(self.pool))
        if len(self.pool) > min(sizes[1], _DENSE_ENTRIES // program.size):
            # A few long rows, such as budgets, nearly always matter.
            long = np.diff(self.pool.A.indptr) > program.n / 2
            self.eager = self.eager[long & (long.sum() <= min(sizes[1], _FOR_TREE[1]))]
        self._base = Region(
            program.n, program.s, np.zeros((0, program.size)), np.zeros(0),
            equalities.A.toarray(), equalities.b, program.lower, program.upper, program.integer,
            program.gain, program.offset, float(equalities.noise.max(initial=0.0)),
        )  # fmt: skip
        self._last: tuple[object, bytes, Region] = None, b"", self._base

    def _restrict(self, rows: Program, kept: np.ndarray) -> Program:
        thetas = self.projection.units if self.projection else np.zeros(0)
        tops = self.projection.tops if self.projection else thetas
        place = np.cumsum(kept) - 1
        settled = ~kept & ~rows.free
        return replace(
            rows,
            entries=rows.entries._replace(column=place[rows.entries.column]),
            lower=np.append(rows.lower[kept], np.full(len(thetas), -np.inf)),
            upper=np.append(rows.upper[kept], tops),
            integer=np.append(rows.integer[kept], np.zeros(len(thetas), bool)),
            gain=np.append(rows.gain[kept], thetas),
            offset=rows.offset + float(rows.gain[settled] @ rows.lower[settled]),
            nonlinear=(),
            switches=rows.switches[:0],
            measured=tuple(place[list(rows.measured)].tolist()),
        )

    def fork(self) -> Master:
        """A copy that another thread can learn cuts in."""
        other = copy(self)
        other.pool, other.projection = copy(self.pool), copy(self.projection)
        return other

    @property
    def box(self) -> Array:
        """The bounds on the columns after x, as two rows."""
        return np.array((self.program.lower[self.n :], self.program.upper[self.n :]))

    @property
    def projects_integers(self) -> bool:
        """Whether there are too many other integer variables to keep."""
        whole = self.presolved.program
        return bool(np.delete(whole.integer & whole.free, self.columns).any())

    @property
    def lazy(self) -> bool:
        """Whether a Newton system may lack rows that matter."""
        return len(self.eager) < len(self.pool) or self.projection is not None

    def region(self, rows: Indices) -> Region:
        """The problem with these rows of the pool, and the objective as it is."""
        source, key, region = self._last
        if source is not self.pool.A or key != rows.tobytes():
            region = self._base.with_rows(*self.pool.dense(rows)) if len(rows) else self._base
            self._last = self.pool.A, rows.tobytes(), region
        return region

    def all_rows(self, variables: Indices) -> tuple[sparse.csr_array, Array]:
        """The pool and, if they are not too many, the spacing's pairs among these variables."""
        A = self.pool.A
        b = self.pool.b
        spacing = self.instance.spacing
        if spacing and spacing.is_short(variables):
            pairs = spacing.rows(variables, self.program.size)
            A = sparse.vstack((A, pairs), "csr")
            b = np.append(b, np.ones(pairs.shape[0]))
        return A, b

    def insist(self, rows: Indices) -> None:
        """Put these rows in every Newton system from now on."""
        self.eager, self.pool.kept = np.union1d(self.eager, rows), len(self.pool)

    def tighten(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """The bounds that follow from these, or None if nothing is feasible."""
        try:
            return propagate(self.program, lower, upper, rounds=6)
        except Infeasible:
            return None

    def expand(self, z: Array) -> Array:
        """z in the presolved program's columns, with zeros for the projected ones."""
        whole = np.where(self.presolved.program.free, 0.0, self.presolved.program.lower)
        whole[self.columns] = z[: len(self.columns)]
        return whole

    def nonlinear_cuts(self, z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Rows that z violates, valid for the feasible points between these bounds."""
        point, low, high, rest = map(self.expand, (z, lower, upper, np.zeros(len(z))))
        A, b = separate(self.nonlinear, point, low, high, self.presolved.program.integer)
        return np.pad(A[:, self.columns], ((0, 0), (0, len(z) - len(self.columns)))), b - A @ rest

    def learn(self, z: Array, depth: float, seconds: float, nonlinear: bool = True) -> Indices:
        """Add to the pool the Benders and nonlinear cuts that z violates. Returns their numbers."""
        new = np.zeros(0, np.intp)
        if self.projection is not None:
            cuts = self._benders(self.projection, z, seconds)
            deep = cuts.keeping(cuts.A @ z - cuts.b - cuts.noise > depth)
            new = self.pool.add(deep.A, deep.b + deep.noise)
        if nonlinear and self.nonlinear:
            A, b = self.nonlinear_cuts(z, self.program.lower, self.program.upper)
            new = np.append(new, self.pool.add(sparse.csr_array(A), b))
        return new

    def _benders(self, projection: Projection, z: Array, seconds: float) -> Program:
        program = self.program
        A, b, group = projection.cuts(z[: len(self.columns)], seconds)
        rows = (group >= 0).nonzero()[0]
        thetas = Entries(rows, group[rows], np.ones(len(rows))).matrix(
            len(b), len(projection.units)
        )
        A = sparse.hstack((A, thetas), "csr")
        A.eliminate_zeros()
        cuts = program.keeping(np.zeros(program.rows, bool)).adding(entries_of(A), b)
        try:
            with np.errstate(all="ignore"):
                cuts = scaling.normalise(big_m.clip(cleanup.remove_fixed(cuts)))
        except Infeasible:
            return cuts
        return implications.supports(cuts, z)


def _kept_columns(program: Program, most: int) -> np.ndarray:
    """All the free columns if they are few. Else those held, and the integers in most rows."""
    kept = np.arange(program.size) < program.n
    kept[list(program.measured)] = True
    if (program.free & ~kept).sum() <= most:
        return kept | program.free
    for row in program.nonlinear:
        kept[row.columns] |= program.free[row.columns]
    counts = np.bincount(program.entries.column, minlength=program.size)
    integers = (program.integer & program.free & ~kept).nonzero()[0]
    if len(integers) > most:
        # Of many integers, only those that stand out are likely to be worth branching on.
        integers = integers[counts[integers] > 2 * np.median(counts[integers])]
    kept[integers[np.argsort(-counts[integers], kind="stable")[:most]]] = True
    return kept
