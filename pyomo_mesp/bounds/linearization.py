"""Linear constraints (*rows*) that replace a criterion, for solvers that take only linear models.

The columns are the n binary choices x, then the criterion's *value*, and then any losses. A *cut*
is a linear function of x that bounds the value from above. There are three kinds of row:

Tangents of the criterion's concave relaxation bound the value from above everywhere.

The cuts of ``chain_rule.py`` are much stronger for an entropy with strong correlations. They write
a log-determinant as the sum of the chosen variables' log variances, minus a *loss* for each that is
due to conditioning on the earlier ones. The cuts bound the losses from below.

A pair of no-good cuts fixes the value at one subset, for any criterion.

All the rows hold at every subset that has the given size and a finite value, whatever the side
constraints.

A variable is *useless* if every subset that contains it is singular, as when its variance is zero.
Further rows fix such variables to 0.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.chain_rule import ChainRule, LossCut
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.bounds.smooth import SmoothBound
from pyomo_mesp.bounds.tangents import rescaled_tangent
from pyomo_mesp.constraints.linear import top_sum
from pyomo_mesp.problem.capabilities import (
    Additive,
    BoundAdvice,
    Screening,
)
from pyomo_mesp.problem.criterion import Criterion, Term
from pyomo_mesp.problem.structures import (
    minors_of,
)
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError, InvalidInputError
from pyomo_mesp.support.results import Cut


class LinearizationParams:
    """The limits and tolerances of the rows.

    Attributes:
        most_variables: The largest n. Tangents and the chain rule both use dense n by n matrices.
        inward_step: A tangent at a subset may be undefined or very steep, so one is taken this far
            inside the unit cube.
        first_neighbours: The initial rows have chain-rule cuts for at most this many pairs per
            variable.
        least_drop: A pair gets such a cut only if conditioning on one variable lowers the other's
            log variance by more than this.
        rounding: The relative rounding error that is allowed for in a subset's value and in a row.
        least_coefficient: The smallest coefficient that solvers handle reliably.
        largest_coefficient: The largest such coefficient.
    """

    most_variables = 3000
    inward_step = 1e-3
    first_neighbours = 8
    least_drop = 0.01
    rounding = 1e-12
    least_coefficient = 1e-9
    largest_coefficient = 1e4


class Row(NamedTuple):
    """The row ``coefficients @ v[columns] <= side``, where v is x, the value and the losses."""

    columns: Indices
    coefficients: Array
    side: float

    def excess(self, v: Array) -> float:
        """How much v violates the row. It is negative if the row has slack."""
        return float(self.coefficients @ v[self.columns]) - self.side


class _Chain(NamedTuple):
    """The chain rule for one term of the criterion.

    Attributes:
        left_out: Whether the term's log-determinant is over the variables that are not chosen.
        constant: What the term adds to that log-determinant.
        first_loss: The column of the first of the term's losses.
    """

    rule: ChainRule
    term: Term
    left_out: bool
    constant: float
    first_loss: int

    def rule_x(self, x: Array) -> Array:
        """x as the rule sees it: the term's entries, each taken from 1 if ``left_out``."""
        term_x = x[self.term.variables]
        return 1.0 - term_x if self.left_out else term_x

    def on_x(self, coefficients: Array, side: float) -> tuple[Array, float]:
        """Convert a row on ``rule_x(x)`` to one on x, and return its coefficients and side."""
        if self.left_out:
            return -coefficients, side - float(coefficients.sum())
        return coefficients, side

    def row(self, cut: LossCut) -> Row:
        """Convert a chain-rule cut to a row on the linearization's columns."""
        weights = cut.weights
        coefficients, side = self.on_x(np.append(weights[0], weights), float(weights.sum()))
        variables = self.term.variables[np.append(cut.variable, cut.earlier)]
        loss = self.first_loss + cut.variable
        return Row(np.append(variables, loss), np.append(coefficients, -1.0), side)


def has_chain_rule(criterion: Criterion) -> bool:
    """Whether every term of the criterion is the log-determinant of one covariance.

    All its variances must be positive. A D-optimal design does not count, because all the entries
    of its matrix matter, and the cuts gain nothing there.
    """
    for term in Additive.of(criterion).terms:
        minors = (
            minors_of(term.criterion)
            if BoundAdvice.of(term.criterion).default_bound == "linx"
            else None
        )
        if minors is None or minors.less is not None or not (minors.C.diagonal() > 0).all():
            return False
    return True


class Linearization:
    """Makes the rows for one criterion.

    Args:
        size: The number of variables chosen, or None for rows that hold at any size.
        orders: The ``orders`` of an earlier linearization, if the new rows are to share its loss
            columns.

    Attributes:
        lower, upper: The bounds on all the columns. The value is in column n.
    """

    def __init__(
        self, criterion: Criterion, size: int | None, orders: list[list[int]] | None = None
    ) -> None:
        if criterion.n > LinearizationParams.most_variables:
            raise InvalidInputError(
                f"Linear cuts take at most {LinearizationParams.most_variables:,} candidates, and "
                f"there are {criterion.n:,}. Thin out the candidates, or use the built-in search."
            )
        self.criterion = criterion
        self.n = criterion.n
        self.size = size
        method = METHODS[BoundAdvice.of(criterion).default_bound]
        assert isinstance(method, SmoothBound)
        self._relaxation = criterion.relaxation(method.recipe(double=True), size)
        self._chains = self._chain_rules(orders)
        floor = criterion.floor()
        self._greatest = self._cut_maximum(criterion.ceiling()) + 1e-6
        self._least = -self._cut_maximum(Cut(-floor.constant, -floor.slope)) - 1.0
        # The variance of a nearly singular design is enormous, so the lower bound on the value
        # would give huge coefficients. Drop it.
        if self._greatest - self._least > LinearizationParams.largest_coefficient:
            self._least = -np.inf
        losses = [np.full(k.rule.n, k.rule.largest_loss) for k in self._chains]
        self.upper = np.concatenate((np.ones(self.n), [self._greatest], *losses))
        self.lower = np.zeros(len(self.upper))
        self.lower[self.n] = self._least

    @property
    def orders(self) -> list[list[int]]:
        """For each term with a chain rule, the order of the variables that defines the losses."""
        return [chain.rule.order.tolist() for chain in self._chains]

    def _cut_maximum(self, cut: Cut) -> float:
        """The maximum of the cut over all subsets of the allowed size."""
        if self.size is None:
            return cut.constant + float(np.maximum(cut.slope, 0.0).sum())
        return cut.constant + top_sum(cut.slope, self.size)

    def _chain_rules(self, orders: list[list[int]] | None) -> list[_Chain]:
        """A chain rule for each term, or an empty list unless all terms can have one."""
        chains: list[_Chain] = []
        column = self.n + 1
        for k, term in enumerate(
            Additive.of(self.criterion).terms if has_chain_rule(self.criterion) else ()
        ):
            minors = minors_of(term.criterion)
            assert minors is not None
            rule = ChainRule(minors.C, np.array(orders[k]) if orders else None)
            chains.append(_Chain(rule, term, minors.left_out, minors.constant, column))
            column += rule.n
        return chains

    def first_rows(self) -> list[Row]:
        """The initial rows, which do not depend on any point.

        They are the criterion's simplest cut (for an entropy, Hadamard's bound), and rows that
        exclude useless variables. With a chain rule, there are also cuts for strongly correlated
        pairs, and the row that links the value to the losses.
        """
        rows = [self._row_from_cut(self.criterion.ceiling())]
        rows += [
            self._exclusion_of(i)
            for i in Screening.of(self.criterion).useless().nonzero()[0].tolist()
        ]
        if not self._chains:
            return rows
        total = np.zeros(len(self.lower))
        total[self.n] = 1.0
        side = Additive.of(self.criterion).constant
        for chain in self._chains:
            weight = chain.term.weight
            coefficients, shift = chain.on_x(-chain.rule.log_variances, chain.constant)
            total[chain.term.variables] += weight * coefficients
            total[chain.first_loss : chain.first_loss + chain.rule.n] = weight
            side += weight * shift
            rows += map(
                chain.row,
                chain.rule.pairs(
                    LinearizationParams.first_neighbours, LinearizationParams.least_drop
                ),
            )
        return [
            *rows,
            _sparse_row(
                total, side + LinearizationParams.rounding * float(np.abs(total).sum() + abs(side))
            ),
        ]

    def rows_near(self, x: Array) -> list[Row]:
        """Tangents and chain-rule cuts that are tight at or near x, a point of the unit cube."""
        inside = np.clip(x, LinearizationParams.inward_step, 1.0 - LinearizationParams.inward_step)
        # The tangents of linx are taken just inside the cube. The other relaxations have no scaling
        # to choose, so their tangent at x itself is added too, which is exact at a subset.
        points = [x, inside] if BoundAdvice.of(self.criterion).default_bound != "linx" else [inside]
        tangents = (self._tangent(point) for point in points)
        return [self._row_from_cut(cut) for cut in tangents if cut is not None] + self.chain_rows(x)

    def chain_rows(self, x: Array) -> list[Row]:
        """The chain-rule cuts that require a positive loss at x, as rows."""
        return [k.row(cut) for k in self._chains for cut in k.rule.cuts(k.rule_x(x))]

    def rows_at(self, chosen: Mask) -> list[Row]:
        """Rows that force the value column to the criterion's true value at this subset.

        If that value is -inf, they exclude the subset instead. If the value column has no lower
        bound, they limit it only from above.
        """
        rows = self.rows_near(chosen.astype(float))
        value = self.criterion.value(chosen.nonzero()[0])
        if value == -np.inf:
            return [*rows, self.exclusion(chosen)]
        allowance = LinearizationParams.rounding * (1.0 + abs(value))
        distance, constant = self._distance(chosen)
        rise = max(self._greatest - value, 0.0)
        rows.append(self._row_from_cut(Cut(value + allowance + rise * constant, rise * distance)))
        if (fall := max(value - self._least, 0.0)) < np.inf:
            side = allowance - value + fall * constant
            rows.append(_sparse_row(np.append(-fall * distance, -1.0), side))
        return rows

    def exclusion(self, chosen: Mask) -> Row:
        """The row that excludes this subset and no other."""
        distance, constant = self._distance(chosen)
        return _sparse_row(-distance, constant - 1.0)

    def _exclusion_of(self, i: int) -> Row:
        """The row that forces x[i] to 0."""
        return Row(np.array([i]), np.ones(1), 0.0)

    def _distance(self, chosen: Mask) -> tuple[Array, float]:
        """A linear function that is 0 at this subset and at least 1 at any other.

        Returns its slope and its constant.
        """
        return np.where(chosen, -1.0, 0.0 if self.size else 1.0), float(chosen.sum())

    def point(self, chosen: Mask) -> Array:
        """The values of all the columns at a subset of finite value. They satisfy every row."""
        v = np.zeros(len(self.lower))
        v[: self.n] = chosen
        v[self.n] = self.criterion.value(chosen.nonzero()[0])
        for chain in self._chains:
            for cut in chain.rule.cuts(chain.rule_x(v[: self.n])):
                v[chain.first_loss + cut.variable] = cut.weights[0]
        return v

    def _tangent(self, x: Array) -> Cut | None:
        """The relaxation's tangent at x, or None if it is undefined there."""
        relaxation = self._relaxation
        with suppress(DomainError), np.errstate(all="ignore"):
            return rescaled_tangent(relaxation, x, relaxation.initial_scale())
        return None

    def _row_from_cut(self, cut: Cut) -> Row:
        """The row ``value <= cut(x)``, with its coefficients reduced as in big-M tightening.

        Once one variable alone lifts the cut above the value's upper bound, a steeper slope
        excludes nothing more, and would magnify a solver's integrality tolerance. A cut that is
        still too steep is replaced by a convex combination of itself and that upper bound.
        """
        lowest = cut.constant + float(np.minimum(cut.slope, 0.0).sum())
        reach = max(self._greatest - lowest, 0.0)
        slope = np.clip(cut.slope, -reach, reach)
        side = lowest - float(np.minimum(slope, 0.0).sum())
        rounding = LinearizationParams.rounding * (
            abs(cut.constant) + float(np.abs(cut.slope).sum())
        )
        share = LinearizationParams.largest_coefficient / max(
            float(np.abs(slope).max()), LinearizationParams.largest_coefficient
        )
        side = share * (side + rounding) + (1.0 - share) * self._greatest
        return _sparse_row(np.append(-share * slope, 1.0), side)


def _sparse_row(coefficients: Array, side: float) -> Row:
    """A ``Row`` from dense coefficients, without the tiny ones that a solver would silently drop.

    Only x has tiny coefficients, and x is at most 1, so relaxing the side by them keeps the row
    valid.
    """
    tiny = np.abs(coefficients) < LinearizationParams.least_coefficient
    columns = (~tiny).nonzero()[0]
    return Row(columns, coefficients[columns], side - float(coefficients[tiny].clip(max=0).sum()))
