"""Linear rows that stand for a criterion, for solvers that take no other function.

There are three kinds. Tangents of the criterion's relaxation hold its value down everywhere. The
cuts of ``chain_rule`` are much stronger for an entropy with strong correlations. A pair of no-good
cuts pins the value at one subset, whatever the criterion. All hold at every subset, whatever the
side constraints.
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

# Tangents and the chain rule both work on dense matrices of this order.
MOST_VARIABLES = 3000
# A tangent at a subset may be undefined or very steep, so one is also taken this far inside.
_INWARDS = 1e-3
# The first chain-rule cuts are for so many neighbours of each variable, that take off this much.
_NEIGHBOURS = 8
_LEAST_DROP = 0.01
# The error that is allowed for in a subset's value, relative to that value plus 1.
_ROUNDING = 1e-12
# The range of the coefficients that solvers handle reliably.
_TINY = 1e-9
_STEEPEST = 1e4


class Row(NamedTuple):
    """``coefficients @ v[columns] <= side``, where v is x, then the value, then the losses."""

    columns: Indices
    coefficients: Array
    side: float

    def excess(self, v: Array) -> float:
        return float(self.coefficients @ v[self.columns]) - self.side


class _Chain(NamedTuple):
    """The chain rule on one term. It is on the variables that are not chosen if ``left_out``."""

    rule: ChainRule
    term: Term
    left_out: bool
    constant: float
    first_loss: int

    def own(self, x: Array) -> Array:
        own = x[self.term.variables]
        return 1.0 - own if self.left_out else own

    def on_x(self, coefficients: Array, side: float) -> tuple[Array, float]:
        """The coefficients and the side of a row on the rule's variables, as a row on x."""
        if self.left_out:
            return -coefficients, side - float(coefficients.sum())
        return coefficients, side

    def row(self, cut: LossCut) -> Row:
        weights = cut.weights
        coefficients, side = self.on_x(np.append(weights[0], weights), float(weights.sum()))
        variables = self.term.variables[np.append(cut.variable, cut.earlier)]
        loss = self.first_loss + cut.variable
        return Row(np.append(variables, loss), np.append(coefficients, -1.0), side)


def has_chain_rule(criterion: Criterion) -> bool:
    """Whether every term is the log-determinant of one covariance.

    A design's is left out, since all the entries of its matrix matter and the cuts gain nothing.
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
    """The rows for one criterion.

    Args:
        size: How many are chosen, or None for rows that hold at any size.
        orders: Those of an earlier linearization whose loss columns this one shares.

    Attributes:
        lower, upper: The bounds on all the columns. The value is in column n.
    """

    def __init__(
        self, criterion: Criterion, size: int | None, orders: list[list[int]] | None = None
    ) -> None:
        if criterion.n > MOST_VARIABLES:
            raise InvalidInputError(
                f"Linear cuts take at most {MOST_VARIABLES:,} candidates, and there are "
                f"{criterion.n:,}. Thin out the candidates, or use the built-in search."
            )
        self.criterion = criterion
        self.n = criterion.n
        self.size = size
        method = METHODS[BoundAdvice.of(criterion).default_bound]
        assert isinstance(method, SmoothBound)
        self._relaxation = criterion.relaxation(method.recipe(double=True), size)
        self._chains = self._chain_rules(orders)
        floor = criterion.floor()
        self._greatest = self._most(criterion.ceiling()) + 1e-6
        self._least = -self._most(Cut(-floor.constant, -floor.slope)) - 1.0
        # The variance of a nearly singular design is enormous, so its floor is of no use.
        if self._greatest - self._least > _STEEPEST:
            self._least = -np.inf
        losses = [np.full(k.rule.n, k.rule.largest_loss) for k in self._chains]
        self.upper = np.concatenate((np.ones(self.n), [self._greatest], *losses))
        self.lower = np.zeros(len(self.upper))
        self.lower[self.n] = self._least

    @property
    def orders(self) -> list[list[int]]:
        return [chain.rule.order.tolist() for chain in self._chains]

    def _most(self, cut: Cut) -> float:
        if self.size is None:
            return cut.constant + float(np.maximum(cut.slope, 0.0).sum())
        return cut.constant + top_sum(cut.slope, self.size)

    def _chain_rules(self, orders: list[list[int]] | None) -> list[_Chain]:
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
        """The rows that need no point: Hadamard's bound, less the losses of the strong pairs."""
        rows = [self._below(self.criterion.ceiling())]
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
            rows += map(chain.row, chain.rule.pairs(_NEIGHBOURS, _LEAST_DROP))
        return [*rows, _sparse(total, side + _ROUNDING * float(np.abs(total).sum() + abs(side)))]

    def rows_near(self, x: Array) -> list[Row]:
        """Tangents and chain-rule cuts that are tight at or near any x in [0, 1]."""
        inside = np.clip(x, _INWARDS, 1.0 - _INWARDS)
        # The tangents of linx are taken just inside the cube. The other relaxations have no scaling
        # to choose, so their tangent at x itself is added too, which is exact at a subset.
        points = [x, inside] if BoundAdvice.of(self.criterion).default_bound != "linx" else [inside]
        tangents = (self._tangent(point) for point in points)
        return [self._below(cut) for cut in tangents if cut is not None] + self.chain_rows(x)

    def chain_rows(self, x: Array) -> list[Row]:
        return [k.row(cut) for k in self._chains for cut in k.rule.cuts(k.own(x))]

    def rows_at(self, chosen: Mask) -> list[Row]:
        """Rows that hold this subset's value to its own, or rule the subset out if it has none."""
        rows = self.rows_near(chosen.astype(float))
        value = self.criterion.value(chosen.nonzero()[0])
        if value == -np.inf:
            return [*rows, self.exclusion(chosen)]
        allowance = _ROUNDING * (1.0 + abs(value))
        distance, constant = self._distance(chosen)
        rise = max(self._greatest - value, 0.0)
        rows.append(self._below(Cut(value + allowance + rise * constant, rise * distance)))
        if (fall := max(value - self._least, 0.0)) < np.inf:
            side = allowance - value + fall * constant
            rows.append(_sparse(np.append(-fall * distance, -1.0), side))
        return rows

    def exclusion(self, chosen: Mask) -> Row:
        """The row that rules out this subset alone."""
        distance, constant = self._distance(chosen)
        return _sparse(-distance, constant - 1.0)

    def _exclusion_of(self, i: int) -> Row:
        return Row(np.array([i]), np.ones(1), 0.0)

    def _distance(self, chosen: Mask) -> tuple[Array, float]:
        """The slope and constant of a function that is 0 at this subset, else 1 or more."""
        return np.where(chosen, -1.0, 0.0 if self.size else 1.0), float(chosen.sum())

    def point(self, chosen: Mask) -> Array:
        """All the columns at a subset that has a value, which meet every row."""
        v = np.zeros(len(self.lower))
        v[: self.n] = chosen
        v[self.n] = self.criterion.value(chosen.nonzero()[0])
        for chain in self._chains:
            for cut in chain.rule.cuts(chain.own(v[: self.n])):
                v[chain.first_loss + cut.variable] = cut.weights[0]
        return v

    def _tangent(self, x: Array) -> Cut | None:
        relaxation = self._relaxation
        with suppress(DomainError), np.errstate(all="ignore"):
            return rescaled_tangent(relaxation, x, relaxation.initial_scale())
        return None

    def _below(self, cut: Cut) -> Row:
        """The value is at most the cut, whose slopes are cut back to what can matter.

        Once one variable alone lifts the cut above the greatest value, a steeper slope says no more
        of any subset, and would magnify a solver's tolerance on whole numbers. A cut that is still
        too steep for a solver is blended with the greatest value.
        """
        lowest = cut.constant + float(np.minimum(cut.slope, 0.0).sum())
        reach = max(self._greatest - lowest, 0.0)
        slope = np.clip(cut.slope, -reach, reach)
        side = lowest - float(np.minimum(slope, 0.0).sum())
        rounding = _ROUNDING * (abs(cut.constant) + float(np.abs(cut.slope).sum()))
        share = _STEEPEST / max(float(np.abs(slope).max()), _STEEPEST)
        side = share * (side + rounding) + (1.0 - share) * self._greatest
        return _sparse(np.append(-share * slope, 1.0), side)


def _sparse(coefficients: Array, side: float) -> Row:
    """The row without its tiny coefficients, which a solver would drop unasked.

    Only x has tiny ones, and x is at most 1, so relaxing the side by them keeps the row valid.
    """
    tiny = np.abs(coefficients) < _TINY
    columns = (~tiny).nonzero()[0]
    return Row(columns, coefficients[columns], side - float(coefficients[tiny].clip(max=0).sum()))
