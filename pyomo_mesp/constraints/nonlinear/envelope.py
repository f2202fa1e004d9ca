"""McCormick relaxation: linear under- and over-estimators of every node of an expression.

z is the vector of all the variables. The expression is a *tape*: a list of nodes, each of which
refers to earlier nodes by position. A ``Box`` has bounds on z, and the point ``box.z`` at which
estimates should be tight. A *plane* is an array p that stands for ``p[:-1] @ z + p[-1]``.

A node's planes are built from those of its arguments. Each is valid wherever in the box the node is
defined, whether or not the node is convex. Of several valid planes, the tightest at ``box.z`` is
kept.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_mesp.constraints.nonlinear import monomials
from pyomo_mesp.constraints.nonlinear.algebra import Expression, combine, expand
from pyomo_mesp.constraints.nonlinear.functions import (
    FUNCTIONS,
    ROUNDING,
    Interval,
    function,
    lines,
)
from pyomo_mesp.constraints.nonlinear.quadratic import Box, as_norm, below_polynomial
from pyomo_mesp.constraints.nonlinear.tape import (
    Call,
    Sum,
    Tape,
    as_sum,
    branches,
    polynomial,
    ranges,
)
from pyomo_mesp.support.arrays import Array


class Envelope:
    """The planes that bound each node of one tape on one box.

    Attributes:
        nudge: How far a tangent is moved away from a point at which it would be vertical.
        spans: For each node, an interval that contains its values, or None if it is undefined on
            the whole box.
    """

    def __init__(self, tape: Tape, box: Box, nudge: float) -> None:
        self.tape = tape
        self.box = box
        self.nudge = nudge
        self.spans = ranges(tape, box.lower, box.upper)
        self._planes: dict[tuple[int, float], Array] = {}
        for k in range(len(tape) - 1):
            self.below(k, 1.0)
            self.below(k, -1.0)

    def below(self, k: int, sign: float) -> Array:
        """A plane below ``sign`` (1 or -1) times node k."""
        if (k, sign) not in self._planes:
            node = self.tape[k]
            span = self.spans[k]
            planes: list[Array] = []
            if span is not None:
                planes += self._sum(node, sign) if isinstance(node, Sum) else self._call(node, sign)
                planes += self._monomial_tangent(k, sign)
            # Use the node's constant interval bound if that is tighter at ``box.z``. An affine node
            # skips this, and always keeps its exact plane.
            if span is None or isinstance(node, Call) or node.args or len(node.quadratic):
                floor = -np.inf if span is None else min(sign * span[0], sign * span[1])
                if not planes or self.box.height(self.box.best(planes)) < floor - 1e-9 * abs(floor):
                    planes = [self.box.constant(floor)]
            self._planes[k, sign] = self.box.best(planes)
        return self._planes[k, sign]

    def domain(self) -> Iterator[Array]:
        """Yield planes that are at most zero wherever the whole expression is defined.

        They state that each function's argument is in its domain, such as ``u >= 0`` for
        ``log(u)``.
        """
        needed = {len(self.tape) - 1}
        for k, node in reversed(list(enumerate(self.tape))):
            if k not in needed:
                continue
            name = node.name if isinstance(node, Call) else ""
            needed.update(node.args[:1] if name == "if" else node.args)
            if isinstance(node, Call) and (name in FUNCTIONS or name == "pow"):
                low, high = function(name, node.exponent).domain
                yield self._below_sum(low, (-1.0, node.args[0]))
                yield self._below_sum(-high, (1.0, node.args[0]))

    def product_cut(self, sign: float, side: float) -> Iterator[Array]:
        """Yield a cut if ``sign * expression <= side`` is a lower bound on a product of powers.

        The cut is a plane that is at most zero wherever that inequality holds.
        """
        if not self._has_products:
            return
        monomial = self._monomials[-1]
        if monomial is not None and (weight := sign * monomial.coefficient) < 0:
            least = side / weight * (1.0 - ROUNDING)
            if (plane := monomials.above(monomial, least, self.box, self.nudge)) is not None:
                yield plane

    @cached_property
    def _has_products(self) -> bool:
        """Whether any node is a ``mul``, or has a product of two different variables."""
        return any(
            node.name == "mul" if isinstance(node, Call) else (node.left != node.right).any()
            for node in self.tape
        )

    @cached_property
    def _monomials(self) -> list[monomials.Monomial | None]:
        return monomials.monomials(self.tape, self.box)

    def _below_sum(self, constant: float, *parts: tuple[float, int]) -> Array:
        """A plane below ``constant + sum(weight * node k)``, where the parts are (weight, k)."""
        plane = self.box.constant(constant)
        size = abs(constant)
        for weight, k in parts:
            if weight:
                part = abs(weight) * self.below(k, 1.0 if weight > 0 else -1.0)
                plane += part
                size += float(np.abs(part) @ self.box.reach)
        plane[-1] -= ROUNDING * size
        return plane

    def _estimates(self, k: int) -> set[float]:
        """The finite values at ``box.z`` of node k's lower and upper planes, or {0} if none is."""
        values = {sign * self.box.height(self.below(k, sign)) for sign in (1.0, -1.0)}
        return {value for value in values if np.isfinite(value)} or {0.0}

    def _span(self, k: int) -> Interval:
        return self.spans[k] or (-np.inf, np.inf)

    def _sum(self, node: Sum, sign: float) -> Iterator[Array]:
        """Yield planes below ``sign`` times a ``Sum`` node."""
        parts = [(sign * weight, k) for weight, k in zip(node.weights, node.args, strict=True)]
        yield below_polynomial(node, sign, self.box) + self._below_sum(0.0, *parts)
        # Also try expanding the squares into one quadratic. It may be convex even if some of its
        # terms are not, as in a variance.
        squares = {k: base for _, k in parts if (base := self._affine_base(k)) is not None}
        mixed = len(node.quadratic) or any(weight < 0 for weight, k in parts if k in squares)
        if squares and mixed and sum(len(f.linear) ** 2 for f in squares.values()) < 50_000:
            whole = combine(
                [(sign, polynomial(node))]
                + [(weight, expand(squares[k], squares[k])) for weight, k in parts if k in squares]
            )
            rest = [part for part in parts if part[1] not in squares]
            margin = ROUNDING * whole.bulk
            yield below_polynomial(as_sum(whole), 1.0, self.box) + self._below_sum(-margin, *rest)

    def _monomial_tangent(self, k: int, sign: float) -> Iterator[Array]:
        """Yield a tangent below ``sign`` times node k, if that is a convex product of powers."""
        if not self._has_products or (monomial := self._monomials[k]) is None:
            return
        if (plane := monomials.tangent(monomial, sign, self.box, self.nudge)) is not None:
            yield plane

    def _base(self, k: int) -> int | None:
        """If node k is the square of another node, that node's position. Otherwise None."""
        node = self.tape[k]
        square = isinstance(node, Call) and node.name == "pow" and node.exponent == 2
        return node.args[0] if square else None

    def _affine_base(self, k: int) -> Expression | None:
        """If node k is the square of an affine function, that function. Otherwise None."""
        base = None if (place := self._base(k)) is None else self.tape[place]
        affine = isinstance(base, Sum) and not base.args and not len(base.quadratic)
        return polynomial(base) if isinstance(base, Sum) and affine else None

    def _call(self, node: Call, sign: float) -> Iterator[Array]:
        """Yield planes below ``sign`` times a ``Call`` node."""
        first = node.args[0]
        if node.name == "mul":
            a0, a1 = self._span(first)
            b0, b1 = self._span(node.args[1])
            for a, b in ((a0, b0), (a1, b1)) if sign > 0 else ((a0, b1), (a1, b0)):
                # A fixed factor makes the product linear, whatever the other's range.
                if a0 == a1:
                    a = a0
                    b = 0.0
                elif b0 == b1:
                    a = 0.0
                    b = b0
                yield self._below_sum(-sign * a * b, (sign * b, first), (sign * a, node.args[1]))
        elif node.name == "if":
            if len(taken := branches(self.spans[first])) == 1:
                yield self.below(node.args[taken[0]], sign)
        elif node.name == "max":
            for k in node.args:
                if sign > 0:
                    yield self.below(k, sign)
                else:
                    lead = max(self._span(j)[1] for j in node.args if j != k) - self._span(k)[0]
                    yield self._below_sum(-max(lead, 0.0), (sign, k))
        elif node.name == "floor":
            yield self._below_sum(-1.0 if sign > 0 else 0.0, (sign, first))
        elif node.name in FUNCTIONS or node.name == "pow":
            g = function(node.name, node.exponent)
            near = self._estimates(first)
            for slope, intercept in lines(g, sign, self._span(first), near, self.nudge):
                yield self._below_sum(intercept, (slope, first))
            if node.name == "pow" and node.exponent == 0.5 and sign > 0:
                yield from self._norm(first)
            if node.name == "log" and sign > 0:
                yield from self._log_sum_exp(first)

    def _log_sum_exp(self, k: int) -> Iterator[Array]:
        """If node k is a positive sum of exponentials, yield a tangent below its logarithm.

        For positive weights w, and any nonnegative shares p that sum to 1,
        ``log(sum(w exp(u))) >= sum(p (u + log(w / p)))``.
        """
        node = self.tape[k]
        if isinstance(node, Call) or len(node.used) or min((node.constant, *node.weights)) < 0:
            return
        terms = [self.tape[j] for j in node.args]
        if not all(isinstance(term, Call) and term.name == "exp" for term in terms):
            return
        inner = [term.args[0] for term in terms]
        weights = np.log([*node.weights, node.constant])
        logs = weights + np.append([min(self._estimates(j)) for j in inner], 0.0)
        shares = np.exp(logs - logs.max())
        shares /= shares.sum()
        parts = (shares * (weights - np.log(shares)))[shares > 0]
        constant = parts.sum() - ROUNDING * (len(shares) + np.abs(parts).sum())
        yield self._below_sum(constant, *zip(shares[:-1], inner, strict=True))

    def _norm(self, k: int) -> Iterator[Array]:
        """If node k is a sum of squares, yield the Cauchy-Schwarz plane below its square root."""
        node = self.tape[k]
        if isinstance(node, Call):
            node = as_sum(Expression())._replace(args=(k,), weights=(1.0,))
        bases = [base for j in node.args if (base := self._base(j)) is not None]
        if len(bases) < len(node.args) or min(node.weights, default=0) < 0:
            return
        if (norm := as_norm(node, self.box)) is None:
            return
        plane, square, allowance = norm
        parts = []
        for weight, base in zip(node.weights, bases, strict=True):
            value = min(self._estimates(base), key=abs)
            square += weight * value * value
            parts.append((weight * value, base))
        if square > 0:
            margin = ROUNDING * float(np.abs(plane) @ self.box.reach)
            plane = (plane + self._below_sum(-margin, *parts)) / np.sqrt(square)
            plane[-1] -= allowance
            yield plane
