"""The exact value of one subset: its entropy, its constraints, and the best other variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem import integer
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.integer import Program
from pyomo_mesp.results import Array, Mask
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling.cutting import separate

# Relative to a row's terms: rounding for the data, and a solver's tolerance for its answers.
ROW_ROUNDING, _SOLVED = 1e-12, 1e-8
_MOST_PROGRAMS, _MOST_REMEMBERED = 200, 50_000
# Seconds that HiGHS gets even when time is up, so that a run can still return a subset.
_GRACE = 0.2


class Candidate(NamedTuple):
    """A feasible point z = (x, y), with its objective value."""

    value: float
    z: Array
    entropy: float


def value_of(candidate: Candidate | None) -> float:
    return -np.inf if candidate is None else candidate.value


class Judge:
    """Turns subsets into candidates.

    Attributes:
        undecided: A bound on the subsets whose best value could not be pinned down.
        doubts: How many of those there were.
    """

    def __init__(self, instance: Instance, limits: Limits | None = None) -> None:
        self.limits = limits or Limits()
        # For subsets whose y has been solved for, a value that they do not exceed.
        self._ceilings: dict[bytes, float] = {}
        self.instance, region = instance, instance.region
        self.A = np.vstack((region.A, region.A_eq))
        self.low = np.concatenate((np.full(len(region.b), -np.inf), region.b_eq))
        self.high = np.concatenate((region.b, region.b_eq))
        self.unknown = np.arange(region.size) >= region.n
        if instance.entropy_column is not None:
            self.unknown[instance.entropy_column] = False
        self.coupled = self.A[:, self.unknown].any(axis=1)
        self.undecided, self.doubts = -np.inf, 0

    def __call__(self, chosen: Mask, above: float = -np.inf) -> Candidate | None:
        """The subset as a candidate, if it is feasible and better than ``above``."""
        instance, region = self.instance, self.instance.region
        subset, z = chosen.nonzero()[0], np.zeros(region.size)
        z[subset] = 1.0
        if len(subset) != region.s or (entropy := instance.covariance.entropy(subset)) == -np.inf:
            return None
        if instance.entropy_column is not None:
            z[instance.entropy_column] = entropy
        noise = ROW_ROUNDING * (1.0 + np.abs(z))
        if ((z < region.lower - noise) | (z > region.upper + noise))[~self.unknown].any():
            return None
        activity, noise = self.A @ z, ROW_ROUNDING * (np.abs(self.A) @ np.abs(z))
        if (((activity > self.high + noise) | (activity < self.low - noise)) & ~self.coupled).any():
            return None
        value = entropy + float(region.gain @ z) + region.offset
        if self.unknown.any():
            key, doubts = subset.tobytes(), self.doubts
            if self._ceilings.get(key, np.inf) <= above:
                return None
            best = self._complete(Candidate(value, z, entropy), above)
            if self.doubts == doubts and len(self._ceilings) < _MOST_REMEMBERED:
                self._ceilings[key] = max(above, value_of(best))
            return best
        if value > above and all(row.satisfied(z) for row in instance.nonlinear):
            return Candidate(value, z, entropy)
        return None

    def rounding_loss(self, z: Array, box: Array) -> tuple[float, Array]:
        """What making y whole would cost at this fractional z, and each entry's share of blame."""
        n, unknown = self.instance.region.n, self.unknown
        program = self._program(np.where(unknown, 0.0, z))
        lower, upper = box[:, unknown[n:]]
        program = program._replace(lower=lower, upper=upper)
        y, blame = z[unknown], np.zeros(len(z))
        rounded = np.where(program.integer, np.rint(y), y)
        blame[unknown] = (_excess(program, rounded) > 0) @ (program.A != 0) + np.abs(program.gain)
        return float(program.gain @ y) - integer.solve(program, seconds=1.0)[1], blame[n:]

    def _program(self, z: Array) -> Program:
        """The problem in the unknown y, without the rows that are nonlinear in them."""
        region, unknown = self.instance.region, self.unknown
        A = self.A[self.coupled]
        used, noise = A @ z, ROW_ROUNDING * (np.abs(A) @ np.abs(z))
        rows = [(A, self.low[self.coupled] - used - noise, self.high[self.coupled] - used + noise)]
        for row in self.instance.nonlinear:
            if (linear := row.linear_in(z, unknown)) is not None:
                rows.append((linear[0][None], np.array([linear[1]]), np.array([linear[2]])))
        A, low, high = (np.concatenate(parts) for parts in zip(*rows, strict=True))
        box = region.lower[unknown], region.upper[unknown], region.integer[unknown]
        return Program(region.gain[unknown], A[:, unknown], low, high, *box)

    def _complete(self, base: Candidate, above: float) -> Candidate | None:
        """The best y. HiGHS's answers are checked exactly, and cut off or split if they fail."""
        best, pending = None, [(self._program(base.z), np.inf)]
        for _ in range(_MOST_PROGRAMS):
            if not pending:
                return best
            program, _ = pending.pop()
            y, top = _solve_checked(program, self.limits.remaining + _GRACE)
            if (top := top + base.value) <= above:
                continue
            if y is None:
                self._doubt(top)
                continue
            z = base.z.copy()
            z[self.unknown] = y
            value = base.value + float(program.gain @ y)
            good = _holds(program, y) and all(r.satisfied(z, 1e-7) for r in self.instance.nonlinear)
            if good and value > above:
                best, above = Candidate(value, z, base.entropy), value
            if not (good and top <= value + 1e-8 * (1.0 + 1e-3 * abs(value))):
                refined = [] if self.limits.expired else self._refine(program, z)
                pending += [(part, top) for part in refined]
                if not refined:
                    self._doubt(top)
        if pending:
            self._doubt(max(top for _, top in pending))
        return best

    def _doubt(self, top: float) -> None:
        self.undecided, self.doubts = max(self.undecided, top), self.doubts + 1

    def _refine(self, program: Program, z: Array) -> list[Program]:
        """Programs that cover this one's feasible points, and come closer to excluding z."""
        unknown, lower, upper = self.unknown, z.copy(), z.copy()
        lower[unknown], upper[unknown] = program.lower, program.upper
        A, b = separate(self.instance, z, lower, upper)
        if (A @ z - b > 1e-7).any():
            low = np.append(program.low, np.full(len(b), -np.inf))
            high = np.append(program.high, b - A[:, ~unknown] @ z[~unknown])
            return [program._replace(A=np.vstack((program.A, A[:, unknown])), low=low, high=high)]
        y, open_ = z[unknown], program.integer & (program.lower < program.upper)
        if not open_.any():
            return []
        # The culprit is a big-M switch that sat within HiGHS's tolerance, or a nonlinear term.
        blame = _excess(program, y) @ np.abs(program.A)
        for row in self.instance.nonlinear:
            if not row.satisfied(z, 1e-7):
                blame += np.isin(unknown.nonzero()[0], row.columns)
        j = int(np.where(open_, blame, -1.0).argmax())
        parts = []
        for low, high in ((program.lower[j], y[j] - 1), (y[j] + 1, program.upper[j]), (y[j], y[j])):
            if low <= high:
                lower, upper = program.lower.copy(), program.upper.copy()
                lower[j], upper[j] = low, high
                parts.append(program._replace(lower=lower, upper=upper))
        return parts


def _excess(program: Program, y: Array) -> Array:
    """How far each row is violated, beyond what rounding and the continuous y explain."""
    sizes = np.abs(program.A)
    soft = ~program.integer & (program.lower < program.upper)
    allowed = sizes @ np.where(soft, _SOLVED * (np.abs(y) + 1e-3), 4e-16 * np.abs(y))
    activity = program.A @ y
    return np.maximum(np.maximum(activity - program.high, program.low - activity) - allowed, 0.0)


def _holds(program: Program, y: Array) -> bool:
    return not _excess(program, y).any()


def _solve_checked(program: Program, seconds: float) -> tuple[Array | None, float]:
    """A y with exactly whole integers, and a bound. Fixed columns never reach HiGHS."""
    fixed = program.lower == program.upper
    y = np.where(fixed, program.lower, 0.0)
    live = program.A[:, ~fixed].any(axis=1)
    if _excess(program, y)[~live].any():
        return None, -np.inf
    top = float(program.gain @ y)
    if fixed.all():
        return y, top
    used = program.A[live] @ y
    box = program.lower[~fixed], program.upper[~fixed], program.integer[~fixed]
    rows = program.A[np.ix_(live, ~fixed)], program.low[live] - used, program.high[live] - used
    found, rest = integer.solve(Program(program.gain[~fixed], *rows, *box), seconds=seconds)
    if found is None:
        return None, rest
    y[~fixed] = np.clip(np.where(box[2], np.rint(found), found), box[0], box[1])
    if box[2].any() and not box[2].all():
        lower, upper = (np.where(program.integer, y, end) for end in (program.lower, program.upper))
        polished, _ = _solve_checked(program._replace(lower=lower, upper=upper), seconds)
        y = y if polished is None else polished
    return y, top + rest
