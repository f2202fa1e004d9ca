"""Translating Pyomo expressions into this package's own ``Expression`` objects.

An ``Expression``, or *form*, refers to variables by their *columns*: their positions in the vector
of all the problem's variables. Beside its constant it keeps two estimates for rounding errors.
``bulk`` is the total size of the numbers that were added to give the constant, and ``fuzz`` is the
size of those that may have been rounded.
"""

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ops
from pyomo.core.expr import numeric_expr, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_mesp.constraints.arithmetic import inexact_number
from pyomo_mesp.constraints.nonlinear.algebra import (
    Expression,
    accumulate,
    call,
    combine,
    multiply,
    number,
    power,
    scale,
    subtract,
)
from pyomo_mesp.constraints.nonlinear.functions import FUNCTIONS
from pyomo_mesp.support.errors import InvalidInputError


class Unreadable(Exception):
    """An expression cannot be translated.

    The message is a sentence without its subject. The caller puts the name of the constraint or
    objective before it.
    """


class Translator(StreamBasedExpressionVisitor):
    """Makes an ``Expression`` of a Pyomo one, with Params and fixed variables at their values.

    Args:
        columns: The column of each variable met so far, by ``id``.
        admit: Called for a variable with no column yet. Returns its new column, or None if fixed.
        units: By column, a factor such that the variable is that factor times the column.
        copies: By first column, how many consecutive columns add up to a variable that has several.
        aliases: By a variable's ``id``, another variable that is read in its place.

    Attributes:
        constants: The fixed variables in the expression that was read last, by ``id``.
    """

    def __init__(
        self,
        columns: dict[int, int],
        admit: Callable[[Any], int | None],
        units: dict[int, float],
        copies: dict[int, int] | None = None,
        aliases: dict[int, Any] | None = None,
    ) -> None:
        self.aliases = aliases or {}
        self.units = units
        self.copies = copies or {}
        super().__init__()
        self.columns = columns
        self.admit = admit
        self.constants: dict[int, Any] = {}
        # By id, the form and the fixed variables of each named expression that has been read.
        self._named: dict[int, tuple[Expression, dict[int, Any]]] = {}
        # While a named expression is read, the ``constants`` of the expressions that enclose it.
        self._outer: list[dict[int, Any]] = []

    def read(self, expression: Any) -> Expression:
        """Translate one expression, or raise ``Unreadable``."""
        self.constants = {}
        try:
            descend, form = self.beforeChild(None, expression, 0)
            return self.walk_expression(expression) if descend else form
        except InvalidInputError:
            raise
        except (ArithmeticError, ValueError, TypeError) as error:
            raise Unreadable(f"cannot be evaluated: {error}") from None

    def beforeChild(self, parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        """Pyomo's hook before a node: (True, None) to descend into it, or (False, its form)."""
        if node.__class__ in native_types:
            return False, number(_finite(node))
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._outer.append(self.constants)
                self.constants = {}
                return True, None
            form, constants = self._named[id(node)]
            self.constants |= constants
            return False, form
        if node.is_variable_type() or node.__class__ is ops.MonomialTermExpression:
            return False, self._linear([node])
        if node.__class__ is ops.LinearExpression:
            return False, self._linear(node.args)
        if not node.is_potentially_variable():
            return False, number(_finite(node))
        if not node.is_expression_type():
            raise Unreadable(f"uses {node}, which is not a numeric variable")
        return True, None

    def _linear(self, terms: list[Any]) -> Expression:
        """The form of a sum whose terms are constants, variables, or multiples of variables."""
        form = Expression()
        columns = self.columns
        for term in terms:
            if term.__class__ is ops.MonomialTermExpression:
                weight, variable = term.args
                weight = _finite(weight)
            elif term.__class__ not in native_types and term.is_variable_type():
                weight = 1.0
                variable = term
            else:
                constant = _finite(term)
                form.add(constant)
                form.bulk += abs(constant)
                form.fuzz += inexact_number(constant)
                continue
            if self.aliases:
                variable = self.aliases.get(id(variable), variable)
            column = columns.get(id(variable))
            if column is None and weight:
                column = self.admit(variable)
            if column is not None:
                accumulate(form.linear, column, weight * self.units.get(column, 1.0))
                if self.copies:
                    for copy in range(column + 1, column + self.copies.get(column, 1)):
                        accumulate(form.linear, copy, weight)
            elif weight:
                self.constants[id(variable)] = variable
                constant = _finite(variable)
                form.add(weight * constant)
                form.fuzz += inexact_number(weight * constant)
                # The variable may have been fixed at a solver's result, which has an absolute
                # error. So its size counts as at least 1.
                form.bulk += abs(weight) * max(abs(constant), 1.0)
        return form

    def exitNode(self, node: Any, args: list[Expression]) -> Expression:
        """Pyomo's hook after a node: combine the forms of its arguments into its own form."""
        if node.is_named_expression_type():
            self._named[id(node)] = args[0], self.constants
            self.constants = self._outer.pop() | self.constants
            return args[0]
        if isinstance(node, ops.SumExpression):
            return combine((1.0, arg) for arg in args)
        if isinstance(node, ops.ProductExpression):
            return multiply(*args)
        if isinstance(node, ops.NegationExpression):
            return scale(-1.0, args[0])
        if isinstance(node, ops.ExternalFunctionExpression):
            raise Unreadable(
                f"calls the external function {node.getname()}, which cannot be bounded. "
                "Write it with Pyomo's own operators"
            )
        if isinstance(node, ops.Expr_ifExpression):
            if args[0].is_constant:
                return args[1] if args[0].constant else args[2]
            return call("if", *args)
        if all(arg.is_constant for arg in args):
            try:
                return number(_finite(node._apply_operation([arg.constant for arg in args])))
            except (ArithmeticError, ValueError, TypeError):
                # The operation is undefined at the fixed values, which log(-1) represents. This is
                # not an error yet, since it may lie in a branch of an Expr_if that is not taken.
                return call("log", number(-1.0))
        return _nonlinear(node, args)


def _finite(item: Any) -> float:
    """The value of a number or a fixed Pyomo expression, which must be real and finite."""
    if isinstance(item, complex):
        raise ValueError(f"{item} is not real")
    evaluated = item
    if item.__class__ not in native_types:
        if item.is_potentially_variable() and not item.is_fixed():
            raise Unreadable(f"has {item} where a LinearExpression needs a constant")
        evaluated = value(item, exception=False)
    if evaluated is None:
        raise Unreadable(f"uses {item}, which has no value")
    if not math.isfinite(evaluated):
        raise Unreadable(f"has a number that is NaN or inf ({item}). Fill it in")
    return float(evaluated)


def _nonlinear(node: Any, args: list[Expression]) -> Expression:
    """The form of a nonlinear operator, given the forms of its arguments."""
    first = args[0]
    if isinstance(node, ops.DivisionExpression):
        if args[1].is_constant and not args[1].constant:
            # A division by zero is undefined, which log(-1) represents.
            return call("log", number(-1.0))
        return multiply(first, power(args[1], number(-1.0)))
    if isinstance(node, ops.PowExpression):
        return power(*args)
    if isinstance(node, numeric_expr.MaxExpression):
        return call("max", *args) if len(args) > 1 else first
    if isinstance(node, numeric_expr.MinExpression):
        negated = [scale(-1.0, arg) for arg in args]
        return scale(-1.0, call("max", *negated)) if len(args) > 1 else first
    if isinstance(node, ops.InequalityExpression):
        return call("lt" if node.strict else "le", subtract(*args))
    if isinstance(node, ops.RangedExpression):
        sides = zip(node.strict, (subtract(*args[:2]), subtract(*args[1:])), strict=True)
        return multiply(*(call("lt" if strict else "le", side) for strict, side in sides))
    if isinstance(node, ops.EqualityExpression):
        return call("eq", subtract(*args))
    if isinstance(node, ops.NotEqualExpression):
        return subtract(number(1.0), call("eq", subtract(*args)))
    name = node.getname()
    if isinstance(node, ops.UnaryFunctionExpression):
        if name in FUNCTIONS or name == "floor":
            return call(name, first)
        if name == "ceil":
            return scale(-1.0, call("floor", scale(-1.0, first)))
        if name == "sqrt":
            return power(first, number(0.5))
        if name == "log10":
            return scale(1 / math.log(10), call("log", first))
    raise Unreadable(f"uses the operator {name!r}, which is not supported")
