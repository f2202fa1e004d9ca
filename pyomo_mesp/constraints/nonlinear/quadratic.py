"""Affine functions that lie below a quadratic, or below its square root, on a box."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import ROUNDING
from pyomo_mesp.constraints.nonlinear.tape import Sum, times
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS

# Above this order, an eigenvalue costs more than its cut is worth.
_SPECTRAL_ORDER = 2000


@dataclass(frozen=True)
class Box:
    """Where an estimate must hold, and the z at which it should be tight.

    An estimate is a *plane*: an array p that stands for ``p[:-1] @ z + p[-1]``.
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
        """How large each entry of (z, 1) gets, for allowances on rounding.

        A loose bound counts for little more than none. Out there, the allowance that is saved is
        no more than the rounding of the row's own terms.
        """
        sizes = np.abs([self.lower, self.upper, self.z])
        reach = np.where(sizes < 1e15, sizes, 1.0).max(axis=0)
        return np.append(np.minimum(reach, 1e3 * (1.0 + sizes[2])), 1.0)

    def constant(self, value: float) -> Array:
        plane = np.zeros(len(self.z) + 1)
        plane[-1] = value
        return plane

    def height(self, plane: Array) -> float:
        """The plane's value at z; -inf if it is no estimate at all."""
        value = float(plane[:-1] @ self.z + plane[-1])
        return value if np.isfinite(value) else -np.inf

    def best(self, planes: list[Array]) -> Array:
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
    """McCormick's planes: ``q (z_i - a)(z_j - b) >= 0`` for suitable a and b."""
    z = box.z
    lower = box.lower
    upper = box.upper
    a = np.array([lower[i], upper[i]])
    b = np.where(q > 0, [lower[j], upper[j]], [upper[j], lower[j]])
    loss = np.where(np.isfinite(a + b), q * (z[i] - a) * (z[j] - b), np.inf)
    a, b = np.where(loss[0] <= loss[1], [a[0], b[0]], [a[1], b[1]])
    # A convex square has its tangent or, on integers, the chord between the two nearest.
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
    Q = np.zeros((len(columns), len(columns)))
    np.add.at(Q, (np.searchsorted(columns, i), np.searchsorted(columns, j)), q / 2)
    return Q + Q.T


def _deficit(Q: Array) -> float | None:
    """If Q is positive semidefinite up to rounding in any units, the relative size of that."""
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
    """Tangents of ``z'(Q + D)z`` for diagonals D that make it convex, less chords of ``z'Dz``."""
    columns = np.union1d(i, j)
    if len(columns) > _SPECTRAL_ORDER:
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
    """If the node's polynomial is ``w'Mw`` for w = (z, 1) and M semidefinite: ``Mw`` as a plane,
    ``w'Mw``, and how much rounding may take off its square root."""
    one = len(box.z)
    columns = np.append(np.unique(node.used), one)
    if len(columns) > _SPECTRAL_ORDER:
        return None
    w = np.append(box.z, 1.0)[columns]
    reach = box.reach[columns]
    i = np.concatenate((node.left, node.columns, [one]))
    q = np.concatenate((node.quadratic, node.linear, [node.constant]))
    # The second try reads a binary as its own square.
    for partner in (one, np.where(box.binary[node.columns], node.columns, one)):
        j = np.concatenate((node.right, np.broadcast_to(partner, len(node.columns)), [one]))
        M = _dense(i, j, q, columns)
        if (deficit := _deficit(M)) is not None:
            plane = box.constant(0.0)
            plane[columns] = M @ w + deficit * M.diagonal() * w
            square = w @ plane[columns] + ROUNDING * np.abs(w) @ np.abs(M) @ np.abs(w)
            return plane, float(square), float(np.sqrt(deficit * M.diagonal() @ reach**2))
    return None
