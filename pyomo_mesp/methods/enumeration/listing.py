"""Enumerates all subsets, so that no problem takes much longer than brute force would.

The subsets that meet the linear constraints, or *rows*, on the choices x are listed in batches.
Each criterion gives quick bounds, or *scores*, on its values for a whole batch. Propagating the
rows on the model's other variables y then bounds the objective. That bound is exact in common
cases: a lower limit on a criterion, the worst of several criteria, or a y that a choice switches
on.

The *target* is the value that a subset must beat. The subsets whose bounds are above it, and that
pass the ``Screen``, are evaluated in full, highest bound first. Such a subset is *rejected* if it
does not improve the incumbent. The *incumbent* is the best feasible subset found so far. A *state*
marks each variable as chosen (1), left out (0) or ``FREE``. *Work* is an estimate of computing
time, in units of about a second.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.linear import objective_rounding
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.methods.enumeration.counting import CountingParams, free_sizes
from pyomo_mesp.methods.enumeration.screen import Screen
from pyomo_mesp.methods.symmetry import twin_rows
from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import RegionParams
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge


class SubsetListingParams:
    """The tuning of the enumeration.

    Attributes:
        batch_entries: About the most entries in the array that holds one batch.
        steps_per_call: The most steps for listing one batch, which take a few milliseconds.
        counting_steps: The most steps for counting the subsets that meet the rows.
        counted_entries: The most array entries that counting may write. If the size may vary, every
            subset takes as many entries as the largest.
        one_sided_until: After this many rejections, the criteria are scored from below as well as
            from above, and the ``Screen`` learns from singular subsets.
        most_rejected: After this many rejections, the enumeration is given up.
        solve_cost: A rejected subset counts as this many rejections if its y had to be solved for.
        tests_per_rejection: This many tests for singularity count as one rejection, since they take
            about as long as one evaluation.
        grid: The rows' coefficients are rounded down to multiples of this, so that their sums are
            exact.
    """

    batch_entries = 200_000
    steps_per_call = 2_000_000
    counting_steps = 60_000_000
    counted_entries = 400_000_000
    one_sided_until = 20
    most_rejected = 4000
    solve_cost = 20
    tests_per_rejection = 4
    grid = 2.0**-40


class SubsetListing:
    """The enumeration of the subsets that agree with a state. It needs the compiled code.

    A subset is listed by its *picks*: the free variables that it chooses or, if those are fewer,
    the free variables that it leaves out.

    Attributes:
        left_out: Whether the picks are the variables that are left out.
        least: The fewest picks in a subset, and ``width`` is the most.
        finished: Whether every subset has been evaluated, or shown not to beat the target.
        hopeless: Whether so many subsets were rejected that the enumeration should be given up.
    """

    def __init__(self, master: Master, state: State, twins: list[Indices]) -> None:
        self.master = master
        self.state = state
        instance = master.instance
        program = master.program
        count, sizes = free_sizes(instance, state)
        self.free = (state == FREE).nonzero()[0][:count]
        self.left_out = sizes.start + sizes.stop - 1 > count
        self.least = count - sizes.stop + 1 if self.left_out else sizes.start
        self.width = max(self.least + len(sizes) - 1, 0)
        # ``start`` is the vector of all variables when there are no picks. ``others`` lists y:
        # first the criteria's values, then any dummy x that pad the subset's size, then the rest.
        self.start = np.zeros(program.size)
        self.start[: master.n] = state == 1
        self.start[self.free] = self.left_out
        others = np.append((state == FREE).nonzero()[0][count:], np.arange(master.n, program.size))
        others = np.append(program.measured, others[~np.isin(others, program.measured)]).astype(int)

        E, e = master.region(master.eager[:0]).inequalities()
        order = twin_rows(twins, program.size)
        A, b = master.all_rows(state.nonzero()[0])
        A = sparse.vstack((A, sparse.csr_array(E), order), "csr")
        b = np.concatenate((b, e, np.zeros(order.shape[0])))
        sign = -1.0 if self.left_out else 1.0
        Y = A[:, others]
        X = sign * A[:, self.free]
        slack = b + RegionParams.feasibility * (1.0 + np.abs(b)) - A @ self.start
        box = np.array((program.lower[others], program.upper[others]))
        self._list_arguments = _for_listing(X, slack - _least(Y, box))
        coupled = np.diff(Y.indptr) > 0
        integer = program.integer[others]
        y_gain = program.gain[others]
        if not program.measured:
            # The model has no variable for the criterion's value. Add one as the first y, with no
            # coefficient in any row.
            Y = sparse.hstack((sparse.csr_array((len(b), 1)), Y), "csr")
            box = np.hstack(([[-np.inf], [np.inf]], box))
            integer = np.append(False, integer)
            y_gain = np.append(1.0, y_gain)
        # The arguments of ``bound_objectives`` that are the same for every batch.
        self._bound_arguments = (
            sign * program.gain[self.free],
            *_compressed(X[coupled].tocsc()),
            slack[coupled],
            *_compressed(Y[coupled]),
            np.ascontiguousarray(box),
            integer,
            y_gain,
        )
        rounding = objective_rounding(master.region(master.eager[:0]))
        self._offset = program.offset + float(program.gain @ self.start) + rounding
        self._rejection_cost = (
            SubsetListingParams.solve_cost
            if instance.program.size > master.n + len(program.measured)
            else 1
        )
        self._scorers: list[list[Callable[[Small], Array]]] = []
        self._screen = Screen(master, state, self.free, self.left_out)
        self._rejected = 0
        self.finished = not sizes
        self.hopeless = False
        self._restart()

    def _restart(self) -> None:
        """Go back to the beginning of the list."""
        self._slack = self._list_arguments[-1].copy()
        self._picks = np.zeros(self.width + 1, np.int64)
        self._cursor = np.array([0, (self._slack < 0).sum(), 0], np.int64)
        self._empty_is_due = self.least == 0

    def _next_batch(self) -> Small:
        """The next subsets that meet the rows on x, each as a row of picks padded with -1."""
        from pyomo_mesp.methods.enumeration.compiled import list_subsets

        out = np.full(
            (SubsetListingParams.batch_entries // (self.width + 4), self.width), -1, np.int32
        )
        state = self._slack, self.least, self._picks, self._cursor
        first = int(self._empty_is_due)
        self._empty_is_due = False
        out = out[
            : first
            + list_subsets(
                *self._list_arguments[:-1], *state, out[first:], SubsetListingParams.steps_per_call
            )
        ]
        # Estimate the work. A call that did not reach the end is charged its whole budget.
        steps = SubsetListingParams.steps_per_call if self._cursor[0] >= 0 else 0
        charge(2e-4 + 2.5e-9 * steps)
        return out

    def count(self, limits: Limits) -> float:
        """Count the subsets that meet the rows on x. The list then starts again.

        Returns inf if it stops before the end, because the subsets are too many or the steps or the
        time have run out.
        """
        total = 0
        most = min(
            CountingParams.most_subsets, SubsetListingParams.counted_entries // max(self.width, 1)
        )
        while (
            self._cursor[0] >= 0
            and total <= most
            and self._cursor[2] < SubsetListingParams.counting_steps
        ):
            if limits.expired:
                break
            total += len(self._next_batch())
        ended = self._cursor[0] < 0
        self._restart()
        return total if ended else np.inf

    @property
    def _sides(self) -> int:
        """1 while the criteria are scored from above only, and 2 once also from below."""
        return 2 if self._rejected > SubsetListingParams.one_sided_until else 1

    def _values(self, picks: Small) -> Array:
        """The scores, indexed by side (0 for lower, 1 for upper), criterion and subset."""
        criteria = self.master.instance.evaluated_criteria
        for side in (1.0, -1.0)[len(self._scorers) : self._sides]:
            self._scorers.append(
                [Screening.of(k).scorer(self.state, self.left_out, side) for k in criteria]
            )
        charge(CountingParams.work_per_subset / 2 * len(picks) * len(criteria))
        values = np.full((2, len(criteria), len(picks)), -np.inf)
        for row, scorers in zip((1, 0), self._scorers, strict=False):
            values[row] = [score(picks) for score in scorers]
        return values

    def step(self, target: Callable[[], float], evaluate: Callable[[Mask, float], bool]) -> None:
        """List one batch, and evaluate those of its subsets that may beat the target.

        Args:
            target: Returns the present target, which rises with the incumbent.
            evaluate: Takes a subset and its bound, and returns whether it improved the incumbent.
        """
        from pyomo_mesp.methods.enumeration.compiled import bound_objectives

        picks = self._next_batch()
        objective = self.master.objective
        while len(picks) and not self.hopeless:
            sides = self._sides
            floor = target() - self._offset
            bounds = bound_objectives(picks, self._values(picks), *self._bound_arguments, floor)
            ranked = self._screen.passing(picks, (bounds > floor).nonzero()[0])
            ranked = ranked[np.argsort(-bounds[ranked], kind="stable")]
            picks = picks[ranked]
            bounds = bounds[ranked] + self._offset
            for k, bound in enumerate(map(objective.round_down, bounds)):
                if bound <= target() or self.hopeless:
                    picks = picks[:0]
                    break
                chosen = self.start[: self.master.n] > 0
                chosen[self.free[picks[k][picks[k] >= 0]]] = not self.left_out
                better = evaluate(self.master.instance.padded(chosen), bound)
                tests = 0 if better or sides == 1 else self._screen.learn(picks[k])
                self._rejected += (
                    0
                    if better
                    else self._rejection_cost + tests // SubsetListingParams.tests_per_rejection
                )
                self.hopeless |= self._rejected > SubsetListingParams.most_rejected
                # If the screen or the scores have become stronger, filter the rest again.
                if tests or k + 1 == len(picks) or sides < self._sides:
                    picks = picks[k + 1 :]
                    break
        self.finished = self._cursor[0] < 0 and not self.hopeless


def _compressed(A: sparse.csr_array | sparse.csc_array) -> tuple[Indices, Indices, Array]:
    """A compressed matrix's pointers, indices and values, in the types that compiled code takes."""
    return A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data.astype(float)


def _least(Y: sparse.csr_array, box: Array) -> Array:
    """A lower bound on each row of ``Y @ y``, for y between the two rows of ``box``."""
    terms = Y.data * np.where(Y.data > 0, box[0, Y.indices], box[1, Y.indices])
    row = np.repeat(np.arange(Y.shape[0]), np.diff(Y.indptr))
    return np.bincount(row, terms - 1e-14 * np.abs(terms), Y.shape[0]).astype(float)


def _for_listing(X: sparse.csr_array, slack: Array) -> tuple[Indices, Indices, Array, Array, Array]:
    """Convert the rows ``X x <= slack`` to the first five arguments of ``list_subsets``.

    Rows that no subset can violate are dropped. The others are scaled, rounded and stored by
    column.
    """
    kept = X.maximum(0).sum(axis=1) > slack
    X = X[kept].sorted_indices()
    slack = slack[kept]
    row = np.repeat(np.arange(len(slack)), np.diff(X.indptr))
    units = np.ldexp(1.0, -np.frexp(np.bincount(row, np.abs(X.data), len(slack)))[1])
    amount = np.floor(X.data * units[row] / SubsetListingParams.grid) * SubsetListingParams.grid
    # One running sum covers the negative coefficients of all the rows. Each row adds up to 1 in
    # size, so floats would lose digits, and the sum is taken in whole multiples of the grid.
    freed = np.cumsum(np.maximum(-amount / SubsetListingParams.grid, 0.0).astype(np.int64))
    rest = (freed[X.indptr[1:][row] - 1] - freed) * SubsetListingParams.grid
    order = np.argsort(X.indices, kind="stable")
    first = np.searchsorted(X.indices[order], np.arange(X.shape[1] + 1))
    slack = (
        np.ceil(np.maximum(slack * units, -2.0) / SubsetListingParams.grid)
        * SubsetListingParams.grid
    )
    return first, row[order], amount[order], rest[order], slack
