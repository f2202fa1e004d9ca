"""The master problem: the presolved constraints, reduced to a size that Newton's method can take.

x is the n binary choices, of which s are 1. A *column* is a variable, and a *row* is a linear
constraint. The continuous solvers factorise a dense Newton system at each step, so the master keeps
that system small in two ways:

Rows wait in a *pool*, and most enter the system only when a point violates them. The *eager* rows
are always in it.

If there are many variables besides x, most are *projected* out, as in Benders decomposition. Each
group of them is replaced by one column, theta, for the group's part of the objective, and Benders
cuts bound theta from above.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
"""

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


class MasterParams:
    """The limits on the size of the Newton system.

    Attributes:
        for_tree: The most variables besides x, and the most eager rows, in branch and bound. The
            criteria's values, the variables of nonlinear constraints and the thetas may exceed the
            first limit. The limits are small, because that search solves thousands of relaxations
            roughly.
        for_bound: The same two limits for a single bound, which solves one relaxation accurately.
        dense_entries: The most entries in the dense matrix of the eager rows, and in that of the
            equalities. Beyond it, the equalities go to the pool as pairs of inequalities, and only
            a few long rows can stay eager.
    """

    for_tree = (150, 24)
    for_bound = (500, 2000)
    dense_entries = 400_000


def prepare(instance: Instance, limits: Limits, for_tree: bool = True) -> Master | None:
    """Presolve the instance and build its master problem. Return None if it proves infeasible.

    If ``for_tree`` is False, the master is for a single bound, and the rows that contain several x
    and nothing else are not presolved. The bound is then that of the relaxation which the user
    stated, and can be compared with published bounds.
    """
    if instance.spacing and instance.spacing.capacity() < instance.least:
        return None
    source = objective.with_value_ranges(instance)
    if for_tree and instance.least < instance.s:
        source = _with_slacks_set(source, len(instance.labels))
    as_written = ~source.rows_with(np.arange(source.size) >= source.n) & (source.lengths > 1)
    as_written &= not for_tree
    if (presolved := presolve(source.keeping(~as_written), limits, strengthen=True)) is None:
        return None
    rows = scaling.normalise(source.keeping(as_written))
    program = presolved.program.adding(rows.entries, rows.b, rows.noise, rows.equal)
    return Master(
        instance,
        replace(presolved, program=program),
        MasterParams.for_tree if for_tree else MasterParams.for_bound,
    )


def _with_slacks_set(program: Program, labelled: int) -> Program:
    """Fix to 1 as many slack variables as every feasible subset needs.

    When the model decides the subset's size, the first ``labelled`` x are real candidates and the
    rest are slacks, which bring the sum of x up to s. A budget row limits how many candidates can
    be chosen, so it implies a least number of slacks. Only such rows are used: they contain over
    half of the candidates and nothing else, with no negative coefficient.
    """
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
    """The master problem, on the columns z = (x, the other kept variables, the thetas).

    ``sizes`` is the most variables to keep besides x, and the most eager rows.

    Attributes:
        nonlinear: The nonlinear constraints, on the columns of the presolved program.
        columns: For each entry of z before the thetas, its column in the presolved program.
        projection: The source of Benders cuts, or None if no column is projected out.
        program: The rows that contain no projected column, restated on z.
        objective: Describes how the criteria enter the objective.
        pool: The inequalities of ``program``, and its equalities if they are too many for a dense
            matrix, followed by the cuts found so far.
        eager: The numbers of the pool's rows that are in every Newton system.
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

        dense = program.equal & (program.equal.sum() * program.size <= MasterParams.dense_entries)
        equalities = program.keeping(dense)
        self.pool = Pool(program.keeping(~dense).one_sided)
        self.eager = np.arange(len(self.pool))
        if len(self.pool) > min(sizes[1], MasterParams.dense_entries // program.size):
            # Keep only the long rows eager, if they are few. Such rows, like budgets, nearly always
            # bind.
            long = np.diff(self.pool.A.indptr) > program.n / 2
            self.eager = self.eager[long & (long.sum() <= min(sizes[1], MasterParams.for_tree[1]))]
        self._base = Region(
            program.n,
            program.s,
            np.zeros((0, program.size)),
            np.zeros(0),
            equalities.A.toarray(),
            equalities.b,
            program.lower,
            program.upper,
            program.integer,
            program.gain,
            program.offset,
            float(equalities.noise.max(initial=0.0)),
        )
        # The cache of ``region``: the pool's matrix, the row numbers, and the result for them.
        self._last: tuple[object, bytes, Region] = None, b"", self._base

    def _restrict(self, rows: Program, kept: np.ndarray) -> Program:
        """Restate these rows on z: drop the columns that are not kept, and append the thetas."""
        thetas = self.projection.units if self.projection else np.zeros(0)
        tops = self.projection.tops if self.projection else thetas
        place = np.cumsum(kept) - 1
        fixed = ~kept & ~rows.free
        return replace(
            rows,
            entries=rows.entries._replace(column=place[rows.entries.column]),
            lower=np.append(rows.lower[kept], np.full(len(thetas), -np.inf)),
            upper=np.append(rows.upper[kept], tops),
            integer=np.append(rows.integer[kept], np.zeros(len(thetas), bool)),
            gain=np.append(rows.gain[kept], thetas),
            offset=rows.offset + float(rows.gain[fixed] @ rows.lower[fixed]),
            nonlinear=(),
            switches=rows.switches[:0],
            measured=tuple(place[list(rows.measured)].tolist()),
        )

    def fork(self) -> Master:
        """A copy of the master to which another thread can add cuts without affecting this one."""
        other = copy(self)
        other.pool = copy(self.pool)
        other.projection = copy(self.projection)
        return other

    @property
    def box(self) -> Array:
        """The lower bounds and the upper bounds of the columns after x, as an array of two rows."""
        return np.array((self.program.lower[self.n :], self.program.upper[self.n :]))

    @property
    def projects_integers(self) -> bool:
        """Whether any integer variable was projected out, because there were too many to keep."""
        whole = self.presolved.program
        return bool(np.delete(whole.integer & whole.free, self.columns).any())

    @property
    def lazy(self) -> bool:
        """Whether some row of the pool is not eager, or some column is projected out.

        A solution on the eager rows may then be infeasible. Nonlinear constraints, which are never
        among those rows, do not affect the answer.
        """
        return len(self.eager) < len(self.pool) or self.projection is not None

    def region(self, rows: Indices) -> Region:
        """The master as a dense ``Region``, with these rows of the pool as its inequalities."""
        source, key, region = self._last
        if source is not self.pool.A or key != rows.tobytes():
            region = self._base.with_rows(*self.pool.dense(rows)) if len(rows) else self._base
            self._last = self.pool.A, rows.tobytes(), region
        return region

    def all_rows(self, variables: Indices) -> tuple[sparse.csr_array, Array]:
        """The pool's rows ``A z <= b`` as (A, b), followed by rows for the minimum distance.

        There is one such row for each pair of ``variables`` that are too close together. They are
        left out if there are too many.
        """
        A = self.pool.A
        b = self.pool.b
        spacing = self.instance.spacing
        if spacing and spacing.has_few_pairs(variables):
            pairs = spacing.rows(variables, self.program.size)
            A = sparse.vstack((A, pairs), "csr")
            b = np.append(b, np.ones(pairs.shape[0]))
        return A, b

    def make_eager(self, rows: Indices) -> None:
        """Make these rows of the pool eager, and protect all its present rows from deletion."""
        self.eager = np.union1d(self.eager, rows)
        self.pool.kept = len(self.pool)

    def tighten(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Tighten these bounds on z by propagation. Return None if they prove infeasible."""
        try:
            return propagate(self.program, lower, upper, rounds=6)
        except Infeasible:
            return None

    def expand(self, z: Array) -> Array:
        """Convert z to a point of the presolved program, with zeros for the projected columns."""
        whole = np.where(self.presolved.program.free, 0.0, self.presolved.program.lower)
        whole[self.columns] = z[: len(self.columns)]
        return whole

    def nonlinear_cuts(self, z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Linear cuts ``A z <= b`` from the nonlinear constraints that z violates, as (A, b).

        The cuts hold at every feasible point between ``lower`` and ``upper``.
        """
        point, low, high, rest = map(self.expand, (z, lower, upper, np.zeros(len(z))))
        A, b = separate(self.nonlinear, point, low, high, self.presolved.program.integer)
        return np.pad(A[:, self.columns], ((0, 0), (0, len(z) - len(self.columns)))), b - A @ rest

    def learn(self, z: Array, depth: float, seconds: float, nonlinear: bool = True) -> Indices:
        """Add to the pool the cuts that z violates, and return their row numbers.

        Args:
            z: The point to cut off.
            depth: A Benders cut is added only if z violates it by more than this.
            seconds: The time limit for each linear program that finds Benders cuts.
            nonlinear: Whether to add cuts from the nonlinear constraints too.
        """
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
        """The Benders cuts at z, tightened by presolve steps, as the rows of a program."""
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
    """A mask of the columns that stay in the master and are not projected out.

    x and the columns for the criteria's values always stay. So do all other unfixed columns, if
    there are at most ``most``. Otherwise the columns of nonlinear constraints stay, and up to
    ``most`` integers, preferring those that appear in most rows.
    """
    kept = np.arange(program.size) < program.n
    kept[list(program.measured)] = True
    if (program.free & ~kept).sum() <= most:
        return kept | program.free
    for row in program.nonlinear:
        kept[row.columns] |= program.free[row.columns]
    counts = np.bincount(program.entries.column, minlength=program.size)
    integers = (program.integer & program.free & ~kept).nonzero()[0]
    if len(integers) > most:
        # Keep only the integers that are in unusually many rows. They are the best to branch on.
        integers = integers[counts[integers] > 2 * np.median(counts[integers])]
    kept[integers[np.argsort(-counts[integers], kind="stable")[:most]]] = True
    return kept
