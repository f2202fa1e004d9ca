"""Constant folding: replace the fixed variables in a nonlinear inequality (row) by their values.

That can reveal a convex form. For example, with x fixed at 1, ``x * y**2 <= t**2 + M * (1 - x)``
becomes the cone ``y**2 <= t**2``.

A row is ``low <= body <= high``, where ``low`` and ``high`` are its *sides*. The body is stored as
a *tape*, a list of nodes. The mask ``free`` selects the variables (columns) that are not fixed, and
z holds the values of the fixed ones.
"""

import math

import numpy as np

from pyomo_mesp.constraints.arithmetic import inexact
from pyomo_mesp.constraints.nonlinear import algebra
from pyomo_mesp.constraints.nonlinear.algebra import Expression
from pyomo_mesp.constraints.nonlinear.functions import FUNCTIONS, INF, Interval, function
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Call, Sum, branches, ranges
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.rounding import EPS

# A bound on the error of a constant, as a share of the total size of the rounded numbers that were
# added to give it (``Expression.fuzz``).
_ERROR = 4 * EPS


@np.errstate(all="ignore")
def folded(row: NonlinearRow, values: Array, free: Mask) -> NonlinearRow:
    """The row with the fixed columns set to ``values``, and its constant moved to the sides.

    The sides are widened by the rounding error of that constant. An equality is returned unchanged,
    since widening would turn it into two inequalities. A row in which folding overflows is returned
    unchanged too.
    """
    root = row.tape[-1]
    has_constant = isinstance(root, Sum) and root.constant != 0
    if row.low == row.high or (free[row.columns].all() and not has_constant):
        return row
    z = np.where(free, 0.0, values)
    spans = ranges(row.tape, z, z, point=True)
    forms: list[Expression] = []
    # Whether each node is defined everywhere. Only then may its product with zero be replaced by 0.
    always_defined: list[bool] = []
    for node, span in zip(row.tape, spans, strict=True):
        args = [forms[k] for k in node.args]
        defined = all(always_defined[k] for k in node.args)
        if isinstance(node, Sum):
            form = _sum(node, args, z, free)
        elif node.name == "if" and args[0].is_constant:
            form = args[branches(spans[node.args[0]])[0]]
        elif all(arg.is_constant for arg in args):
            form = _number(span)
        else:
            form = _call(node, [_with_residue_added(arg) for arg in args], defined)
        forms.append(form)
        always_defined.append(form.is_constant or (defined and _is_always_defined(node)))
        if not np.isfinite([form.constant, *form.linear.values(), *form.terms.values()]).all():
            return row
    body = algebra.scale(1.0, forms[-1])
    low = _side(row.low, body, -1.0)
    high = _side(row.high, body, 1.0)
    body.constant = 0.0
    return NonlinearRow(row.name, body, low, high)


def _sum(node: Sum, args: list[Expression], z: Array, free: Mask) -> Expression:
    """Fold a ``Sum`` node, given its folded arguments."""
    both = free[node.left] & free[node.right]
    pairs = zip(node.left[both].tolist(), node.right[both].tolist(), strict=True)
    form = Expression(quadratic=dict(zip(pairs, node.quadratic[both].tolist(), strict=True)))
    # Each remaining term has at most one free column. Multiply the fixed values into its
    # coefficient.
    i = node.left[~both]
    j = node.right[~both]
    factor = np.where(free, 1.0, z)
    columns = np.append(node.columns, np.where(free[i], i, j))
    weights = np.append(
        node.linear * factor[node.columns], node.quadratic[~both] * factor[i] * factor[j]
    )
    linear = free[columns]
    for column, weight in zip(columns[linear].tolist(), weights[linear].tolist(), strict=True):
        algebra.accumulate(form.linear, column, weight)
    numbers = np.append(weights[~linear], node.constant)
    form.constant = float(np.sum(numbers)) if np.abs(numbers).max() > 1e300 else math.fsum(numbers)
    form.bulk = float(np.abs(numbers).sum())
    form.fuzz = float(inexact(numbers).sum())
    return algebra.combine([(1.0, form), *zip(node.weights, args, strict=True)])


def _call(node: Call, args: list[Expression], defined: bool) -> Expression:
    """Fold a ``Call`` node. ``defined`` says whether all its arguments are defined everywhere."""
    vanishes = any(arg.is_constant and not arg.constant for arg in args)
    if node.name == "mul" and (defined or not vanishes):
        return algebra.multiply(*args)
    if node.name == "pow":
        return algebra.power(args[0], algebra.number(node.exponent))
    if node.name == "power" and not vanishes:
        return algebra.power(*args)
    return algebra.call(node.name, *args, exponent=node.exponent)


def _is_always_defined(node: Sum | Call) -> bool:
    """Whether the operation is defined for all values of its arguments."""
    if isinstance(node, Sum) or not (node.name in FUNCTIONS or node.name == "pow"):
        return isinstance(node, Sum) or node.name != "power"
    g = function(node.name, node.exponent)
    return g.domain == (-INF, INF) and not g.poles and node.name != "tan"


def _number(span: Interval | None) -> Expression:
    """A constant expression for the midpoint of an interval, with the half-width as its error.

    None stands for an undefined value, and gives ``log(-1)``, which is undefined too.
    """
    if span is None:
        return algebra.call("log", algebra.number(-1.0))
    value = (span[0] + span[1]) / 2
    return Expression(value, bulk=abs(value), fuzz=(span[1] - span[0]) / 2 / _ERROR)


def _with_residue_added(form: Expression) -> Expression:
    """A copy of the expression with its recorded rounding error added back into its constant.

    A constant that is no larger than its own uncertainty becomes zero.
    """
    result = algebra.scale(1.0, form)
    constant = form.constant + form.residue
    result.constant = constant if abs(constant) > _ERROR * form.fuzz else 0.0
    result.residue = 0.0
    return result


def _side(side: float, body: Expression, outwards: float) -> float:
    """The side minus the body's constant, widened by its rounding error.

    ``outwards`` is 1 for the upper side and -1 for the lower. A result of zero is not widened.
    """
    if math.isinf(side):
        return side
    rest = _with_residue_added(algebra.subtract(algebra.number(side), body))
    return rest.constant and rest.constant + outwards * _ERROR * rest.fuzz
