"""Affine functions that lie below a quadratic, or below its square root, on a box.

z is the vector of all the variables (columns). A *plane* is an array p that stands for the affine
function ``p[:-1] @ z + p[-1]``. The arrays i, j and q describe the quadratic
``sum(q * z[i] * z[j])``, and Q is its symmetric matrix. A *box* is a lower and an upper bound on
each variable, with a point at which a plane should be tight. A *node* is one operation in a stored
expression.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import ROUNDING
from pyomo_mesp.constraints.nonlinear.tape import Sum, times
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS


class QuadraticParams:
    """The limit on the size of eigenvalue problems.

    Attributes:
        most_spectral_order: Planes that need eigenvalues are skipped for matrices of a higher order
            than this, because they would take too long. A cone of that size is not recognised as a
            sum of squares either.
    """

    most_spectral_order = 2000


@dataclass(frozen=True)
class Box:
    """The bounds within which a plane must be valid, and the point z at which it should be tight.

    ``integer`` is a mask of the variables that take only whole values.
    """

    z: Array
    lower: Array
    upper: Array
    integer: Mask

    @cached_property
    def binary(self) -> Mask:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @cached_property
    def reach(self) -> Array:
        """An estimate of the largest size of each entry of (z, 1), used in allowances for rounding.

        The estimate is capped at ``1000 * (1 + |z|)``, so that a loose bound does not weaken the
        planes. At points beyond the cap, the missing allowance is no more than the rounding error
        of the constraint's own terms.
        """
        sizes = np.abs([self.lower, self.upper, self.z])
        reach = np.where(sizes < 1e15, sizes, 1.0).max(axis=0)
        return np.append(np.minimum(reach, 1e3 * (1.0 + sizes[2])), 1.0)

    def constant(self, value: float) -> Array:
        """The plane that has this value everywhere."""
        plane = np.zeros(len(self.z) + 1)
        plane[-1] = value
        return plane

    def height(self, plane: Array) -> float:
        """The plane's value at z, or -inf if that value is not finite."""
        value = float(plane[:-1] @ self.z + plane[-1])
        return value if np.isfinite(value) else -np.inf

    def best(self, planes: list[Array]) -> Array:
        """The plane that is highest at z, and so is the tightest under-estimate there."""
        return max(planes, key=self.height)


def below_polynomial(node: Sum, sign: float, box: Box) -> Array:
    """A plane below ``sign`` times the constant, linear and quadratic part of the node."""
    plane = box.constant(sign * node.constant)
    plane[node.columns] = sign * node.linear
    size = np.abs(plane) @ box.reach
    i = node.left
    j = node.right
    q = sign * node.quadratic
    if len(q):
        fixed = box.lower == box.upper
        joint = ~(fixed[i] | fixed[j])
        parts = i[joint], j[joint], q[joint]
        planes = [_termwise(*parts, box)]
        if (parts[0] != parts[1]).any():
            planes += _shifted(*parts, box)
        plane += box.best(planes) + _termwise(i[~joint], j[~joint], q[~joint], box)
    plane[-1] -= ROUNDING * size
    return plane


def _termwise(i: Indices, j: Indices, q: Array, box: Box) -> Array:
    """A plane below the quadratic, as the sum of a McCormick plane for each term.

    Each comes from ``q (z_i - a)(z_j - b) >= 0``, with a and b chosen to make that valid on the box
    and tight at z.
    """
    z = box.z
    lower = box.lower
    upper = box.upper
    a = np.array([lower[i], upper[i]])
    b = np.where(q > 0, [lower[j], upper[j]], [upper[j], lower[j]])
    loss = np.where(np.isfinite(a + b), q * (z[i] - a) * (z[j] - b), np.inf)
    a, b = np.where(loss[0] <= loss[1], [a[0], b[0]], [a[1], b[1]])
    # For a convex square, use the tangent at z. If the variable is an integer, use the chord
    # between the two nearest whole numbers, which is tighter.
    square = (i == j) & (q > 0)
    whole = box.integer[i]
    step = np.where(z[i] >= upper[i], np.ceil(z[i]) - 1, np.floor(z[i]))
    a = np.where(square, np.where(whole, step, z[i]), a)
    b = np.where(square, a + whole, b)
    # With one factor fixed the product is linear, whatever the other's bounds.
    first = lower[i] == upper[i]
    second = lower[j] == upper[j]
    a = np.where(first, lower[i], np.where(second, 0.0, a))
    b = np.where(second, lower[j], np.where(first, 0.0, b))
    size = len(z) + 1
    plane = 1.0 * np.bincount(i, q * b, size) + np.bincount(j, q * a, size)
    bulk = np.abs(q) @ (np.abs(b) * box.reach[i] + np.abs(a) * box.reach[j] + np.abs(a * b))
    plane[-1] = -(q @ (a * b)) - ROUNDING * bulk
    return plane


def _dense(i: Indices, j: Indices, q: Array, columns: Indices) -> Array:
    """The symmetric matrix Q of the quadratic, on these sorted columns."""
    Q = np.zeros((len(columns), len(columns)))
    np.add.at(Q, (np.searchsorted(columns, i), np.searchsorted(columns, j)), q / 2)
    return Q + Q.T


def _deficit(Q: Array) -> float | None:
    """The multiple of Q's diagonal to add so that Q is surely positive semidefinite.

    Returns None if Q is not positive semidefinite to within rounding. The test scales Q to a unit
    diagonal, so it does not depend on the variables' units.
    """
    kept = Q.diagonal() > 0
    if Q[~kept].any():
        return None
    root = np.sqrt(Q.diagonal()[kept])
    values = np.linalg.eigvalsh(Q[np.ix_(kept, kept)] / root / root[:, None])
    if not len(values):
        return 0.0
    noise = 8 * EPS * values[-1]
    return max(noise - values[0], 0.0) if values[0] >= -len(Q) * noise else None


def _shifted(i: Indices, j: Indices, q: Array, box: Box) -> list[Array]:
    """Planes below ``z'Qz``, from diagonal matrices D that make ``Q + D`` positive semidefinite.

    Each plane is the tangent of ``z'(Q + D)z`` minus the chord of ``z'Dz`` between the bounds.
    """
    columns = np.union1d(i, j)
    if len(columns) > QuadraticParams.most_spectral_order:
        return []
    Q = _dense(i, j, q, columns)
    z = box.z[columns]
    lower = box.lower[columns]
    upper = box.upper[columns]
    reach = box.reach[columns]
    width = upper - lower
    binary = box.binary[columns]
    shifts: list[tuple[Array, Any]] = []
    if (deficit := _deficit(Q)) is not None:
        shifts.append((np.zeros(len(z)), 4 * deficit * Q.diagonal() @ reach**2))
    if np.isfinite(scaled := Q * width * width[:, None]).all():
        values = np.linalg.eigvalsh(scaled)
        shift = 8 * len(z) * EPS * np.abs(values).max() - values[0]
        # On binaries the chord of a square is exact, so the shift may be negative.
        if shift > 0 or (binary & (width == 1)).all():
            shifts.append((shift / width**2, 0.0))
    planes = []
    for d, allowance in shifts:
        half = Q @ z + d * z
        chord = times(d, lower + upper)
        corner = times(d, times(lower, upper))
        bulk = np.abs(z) @ np.abs(Q) @ reach + np.abs(d) @ reach**2
        plane = box.constant(corner.sum() - z @ half - allowance - 4 * ROUNDING * bulk)
        plane[columns] = 2 * half - chord
        planes.append(plane)
    return planes


def as_norm(node: Sum, box: Box) -> tuple[Array, float, float] | None:
    """Write the node's polynomial as ``w'Mw``, with w = (z, 1) and M positive semidefinite.

    Returns:
        None if that is not possible, or if M's order exceeds ``most_spectral_order``. Otherwise
        three results at the box's point: ``Mw`` as a plane, the value ``w'Mw``, and an allowance
        for rounding. The plane divided by the square root of the value, minus the allowance, lies
        below the square root of the polynomial.
    """
    one = len(box.z)
    columns = np.append(np.unique(node.used), one)
    if len(columns) > QuadraticParams.most_spectral_order:
        return None
    w = np.append(box.z, 1.0)[columns]
    reach = box.reach[columns]
    i = np.concatenate((node.left, node.columns, [one]))
    q = np.concatenate((node.quadratic, node.linear, [node.constant]))
    # First take the linear terms as they are. Then try each binary's linear term as a square, since
    # z = z**2 for a binary.
    for partner in (one, np.where(box.binary[node.columns], node.columns, one)):
        j = np.concatenate((node.right, np.broadcast_to(partner, len(node.columns)), [one]))
        M = _dense(i, j, q, columns)
        if (deficit := _deficit(M)) is not None:
            plane = box.constant(0.0)
            plane[columns] = M @ w + deficit * M.diagonal() * w
            square = w @ plane[columns] + ROUNDING * np.abs(w) @ np.abs(M) @ np.abs(w)
            return plane, float(square), float(np.sqrt(deficit * M.diagonal() @ reach**2))
    return None
