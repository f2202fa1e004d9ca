"""A design problem whose x counts each candidate's runs, and the binary problems within it.

x has one whole number for each candidate. If the number of runs may vary, one more entry follows:
the *slack*, which brings the sum of x up to s. z is x followed by the model's other variables, y.

The bounds and the exact methods work on binary variables. So they are given a *window*, in which
each count is limited to a range. A count is then the low end of its range plus a few binary
*copies*. The window of the full ranges is the whole problem.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import exact_totals, inexact
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.instance import Instance, Measure
from pyomo_mesp.constraints.program import entries_of
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.problem.capabilities import Counts, Reporting
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.sizes import Sizes
from pyomo_mesp.support.arrays import Array, Indices, ranges


def on_counts(counts: Counts, sizes: Sizes) -> tuple[Criterion, Indices]:
    """The criterion with one variable for each entry of x, and the limit on each entry."""
    if sizes.fixed is not None:
        return counts.once, counts.copies
    padded = counts.around(0 * counts.copies, np.ones_like(counts.copies), 1)
    return padded, np.append(counts.copies, sizes.most - sizes.least)


class Window(NamedTuple):
    """The binary problem in which each count lies in a range.

    Attributes:
        base: The low end of each count's range.
        owners: For each copy, the entry of x that it adds to.
        ranks: For each copy, the number of runs that come before it in its count.
    """

    instance: Instance
    base: Indices
    owners: Indices
    ranks: Indices

    def to_counts(self, z: Array) -> Array:
        """Convert a point of the window to one of the problem on counts."""
        n = len(self.owners)
        return np.append(self.base + np.bincount(self.owners, z[:n], len(self.base)), z[n:])

    def holds(self, z: Array) -> bool:
        """Whether a point of the problem on counts lies in the window."""
        n = len(self.base)
        return bool((self.to_counts(self.to_copies(z))[:n] == z[:n]).all())

    def to_copies(self, z: Array) -> Array:
        """Convert a point of the problem on counts, which must lie in the window."""
        return np.append(self.ranks < z[self.owners], z[len(self.base) :])


@dataclass(frozen=True, eq=False)
class CountInstance(Instance):
    """An instance of one design with linear constraints, whose x are counts.

    Attributes:
        counts: The design's criterion, which makes the criteria of the windows.
        copies: The limit on each entry of x that the design's ``repeats`` and sizes set.
    """

    counts: Counts = field(kw_only=True)
    copies: Indices = field(kw_only=True)

    @classmethod
    def with_rows(cls, counts: Counts, sizes: Sizes, A: Any, b: Array) -> CountInstance:
        """The problem with no other variables, and the sparse rows ``A x <= b`` on the counts."""
        criterion, copies = on_counts(counts, sizes)
        rows = Rows.plain(A, np.full(len(b), -np.inf), b)
        rows.A.resize(len(b), criterion.n)
        columns = Columns.binary(criterion.n)._replace(upper=copies.astype(float))
        program = build_program(criterion.n, sizes.most, rows, columns, most=copies)
        unit = Reporting.of(criterion).unit
        parts = criterion, program, rows, columns, (Measure("", criterion, unit),)
        return cls(*parts, weight=unit, counts=counts, copies=copies)

    @property
    def least(self) -> int:
        return self.s - int(self.copies[len(self.labels) :].sum())

    def padded(self, chosen: np.ndarray) -> np.ndarray:
        x = np.rint(chosen[: len(self.labels)])
        return np.append(x, [max(self.s - x.sum(), 0)] * (self.n - len(x)))

    def on_copies(self, runs: int | None = None) -> Instance:
        return self.whole(runs).instance

    def whole(self, runs: int | None = None) -> Window:
        """The window with every design, or with every design of at most so many runs."""
        # One more copy shows the violation of a lower bound that is above the number of runs.
        high = self.copies if runs is None else np.minimum(self.copies, runs + 1)
        return self.window(0 * high, high)

    def window(self, low: Indices, high: Indices) -> Window:
        """The window with these ranges. Copies that break a count's own bounds are fixed."""
        n = self.n
        labelled = len(self.labels)
        widths = high - low
        criterion = self.counts.around(low[:labelled], widths[:labelled], widths[labelled:].sum())
        owners, ranks = ranges(low, high)
        kept = np.append(owners, np.arange(n, self.program.size))
        columns = Columns._make(part[kept] for part in self.columns)
        columns.lower[: len(owners)] = ranks < self.columns.lower[owners]
        columns.upper[: len(owners)] = ranks < self.columns.upper[owners]
        rows = _substituted(self.rows, np.pad(low, (0, self.program.size - n)), kept)
        offset = self.program.offset + float(self.program.gain[:n] @ low)
        names = replace(
            self.names,
            x={
                int(j): name
                for i, name in self.names.x.items()
                for j in np.flatnonzero(owners == i)
            },
            domains={j - n + len(owners): ends for j, ends in self.names.domains.items()},
        )
        instance = Instance(
            criterion,
            build_program(len(owners), self.s - int(low.sum()), rows, columns, offset),
            rows,
            columns,
            (self.measures[0]._replace(criterion=criterion),),
            weight=self.weight,
            extra_names=self.extra_names,
            row_names=self.row_names,
            names=names,
        )
        return Window(instance, low, owners, ranks)


def _substituted(rows: Rows, base: Indices, kept: Indices) -> Rows:
    """The rows on the columns ``kept``, with the values ``base`` moved into their constants."""
    moved = rows._replace(A=rows.A[:, kept].sorted_indices())
    if not base.any():
        return moved
    row, column, value = entries_of(rows.A)
    constant, residue = exact_totals(row, value * base[column], rows.constant, rows.residue)
    return moved._replace(
        constant=constant,
        residue=residue,
        bulk=rows.bulk + abs(rows.A) @ base,
        fuzz=rows.fuzz + np.bincount(row, inexact(value) * base[column], len(constant)),
    )


def nearest_counts(instance: CountInstance, x: Array, seconds: float, nodes: float) -> Array | None:
    """Whole counts near x that HiGHS finds feasible within these limits, or None.

    It minimises the sum of the amounts by which the counts fall short of x, each divided by the
    larger of its x and 1. So it avoids leaving out a run that x uses, which might make the design
    singular.
    """
    program = instance.program
    n = instance.n
    used = np.flatnonzero(x > 1e-6)
    picks = sparse.eye_array(n, program.size, format="csr")[used]
    total = sparse.csr_array(np.arange(program.size)[None] < n, dtype=float)
    A = sparse.block_array([[program.A, None], [total, None], [picks, sparse.eye_array(len(used))]])
    low = np.concatenate((np.where(program.equal, program.b, -np.inf), [instance.s], x[used]))
    high = np.concatenate((program.b, [instance.s], np.full(len(used), np.inf)))
    found = Highs(
        np.append(np.zeros(program.size), -1 / np.maximum(x[used], 1.0)),
        entries_of(sparse.csr_array(A)),
        (low, high),
        (np.append(program.lower, 0 * used), np.append(program.upper, x[used])),
        np.append(program.integer, np.zeros(len(used), bool)),
        presolve="on",
        mip_max_nodes=int(nodes),
        mip_rel_gap=0.05,
    ).run(seconds)
    return None if found.z is None else found.z[:n].round()
