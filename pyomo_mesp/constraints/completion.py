"""The exact value of one subset: its criteria, its constraints, and the best other variables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints import integer, mip_fallback, violations
from pyomo_mesp.constraints.arithmetic import MOST_MISSED
from pyomo_mesp.constraints.components import components
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.integer import IntegerResult
from pyomo_mesp.constraints.names import SINGULAR, SPACING
from pyomo_mesp.constraints.presolve import Presolved
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.repair import repaired
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

# The error of a well-conditioned value, relative to its size plus one, and the most that is added
# for any other.
_VALUE_ROUNDING = 1e-12
_MOST_ROUNDING = 1e-7
# Nodes of our own branching: before the problem is split up, and for a proof.
_BRIEF = 40
_THOROUGH = 3000
# Nodes that HiGHS gets when only a good point is wanted.
_GLANCE = 50
_MOST_REMEMBERED = 50_000
# Continuous ranges are no longer split once that has left this many subsets open.
_MOST_LEFT_OPEN = 3


class Candidate(NamedTuple):
    """A feasible point z = (x, y) in the user's units, with its objective value."""

    value: float
    z: Array


def value_of(candidate: Candidate | None) -> float:
    return -np.inf if candidate is None else candidate.value


class Verdict(NamedTuple):
    """What is known of a subset.

    Attributes:
        candidate: Its best point, if that is better than was asked for.
        ceiling: The most that it may be worth, if that is more than the candidate, or than what
            was asked for. Else -inf.
        finished: False if a limit cut the work short.
        certified: False if the verdict rests on HiGHS's word.
    """

    candidate: Candidate | None = None
    ceiling: float = -np.inf
    finished: bool = True
    certified: bool = True


class Checked(NamedTuple):
    """A whole point after its check: a candidate, or else the names of what it breaks."""

    candidate: Candidate | None
    broken: tuple[str, ...] = ()


class Completer:
    """Judges subsets against the user's own constraints.

    Args:
        presolved: The instance's presolved program, which may spare solving for y at all.
        nodes: The most nodes for HiGHS in one proof.
    """

    def __init__(
        self,
        instance: Instance,
        limits: Limits,
        presolved: Presolved | None = None,
        nodes: float = np.inf,
    ) -> None:
        self.instance = instance
        self.limits = limits
        self.nodes = nodes
        program = self.program = instance.program
        self.unknown = np.arange(program.size) >= program.n
        self.unknown[list(program.measured)] = False
        self.shortcut = presolved
        if presolved is not None and (presolved.program.free & self.unknown).any():
            self.shortcut = None
        self.tolerance = 1e-8 / max(abs(instance.weight), 1.0)
        # For subsets whose y has been solved for: their ceiling, and the verdict's two flags.
        self._known: dict[bytes, tuple[float, bool, bool]] = {}
        self._left_open = 0

    def __call__(self, chosen: Mask, above: float = -np.inf, proof: bool = True) -> Verdict:
        """Without ``proof``, only a quick look is taken at a hard problem in y."""
        subset = chosen.nonzero()[0]
        if len(subset) != self.program.s:
            return Verdict()
        ceiling, finished, certified = self._known.get(subset.tobytes(), (np.inf, False, True))
        if ceiling <= above or not (proof or ceiling == np.inf):
            return Verdict(None, ceiling if ceiling > above else -np.inf, finished, certified)
        charge(1.5e-4 + 3e-8 * (self.program.size + len(self.program.entries.row)))
        if (leaf := self._leaf(chosen)) is None:
            return Verdict()
        if (best := self._directly(leaf)) is None:
            best = self._search(leaf, above, proof)
            self._left_open += proof and self._is_open(best, above)
            if len(self._known) < _MOST_REMEMBERED:
                self._known[subset.tobytes()] = best.ceiling, best.finished, best.certified
        found = None
        if best.z is not None and best.value > above:
            found = Candidate(best.value, best.z)
        ceiling = best.ceiling if best.ceiling > max(above, best.value) else -np.inf
        return Verdict(found, ceiling, best.finished, best.certified)

    def check(self, z: Array) -> Checked:
        """Judge a whole point, such as a user's start or another solver's answer.

        If it is feasible to within a solver's usual tolerances, its integers are rounded, and its
        continuous variables move as little as our own tolerances need. Entries that are NaN are
        solved for. Slacks and the blocks' values follow from x.
        """
        instance = self.instance
        program = self.program
        given = np.where(np.isfinite(z), z, np.nan)
        labelled = len(instance.labels)
        chosen = instance.padded(given[: program.n] > 0.5)
        subset = chosen.nonzero()[0]
        given[:labelled] = np.nan_to_num(given[:labelled])
        given[labelled : program.n] = chosen[labelled:]
        if len(subset) != program.s:
            return Checked(None, instance.names.size)
        if instance.spacing and not instance.spacing.allows(subset):
            return Checked(None, (SPACING,))
        values = [criterion.value(subset) for criterion in instance.judged]
        if -np.inf in values:
            return Checked(None, (instance.measures[values.index(-np.inf)].name or SINGULAR,))

        measured = list(program.measured)
        z = given.copy()
        z[measured] = values[: len(measured)]
        # A solver that works on cuts overstates a block's value, and what rests on it is repaired.
        broken = violations.clearly_broken(instance, z)
        if broken and (
            np.isnan(given[measured]).any() or violations.clearly_broken(instance, given)
        ):
            return Checked(None, broken)
        # The last columns are the binaries of SOS constraints, which the user cannot give.
        incomplete = np.isnan(z[: program.n + len(instance.extra_names)]).any()
        if (leaf := self._leaf(chosen)) is not None and not (leaf.lower > leaf.upper).any():
            z = self._filled(leaf, z)
            if (point := repaired(leaf, z, self.limits)) is not None:
                return Checked(Candidate(float(leaf.gain @ point) + leaf.offset, point))
        # No one constraint is to blame if values were missing and none could be found.
        return Checked(None, broken if broken or incomplete else violations.broken(instance, z))

    def _filled(self, leaf: Program, z: Array) -> Array:
        """The point with good values in place of its NaNs, or with zeros if none are found."""
        missing = np.isnan(z)
        z = np.clip(np.nan_to_num(z), leaf.lower, leaf.upper)
        if not missing.any():
            return z
        z = np.where(leaf.integer, np.rint(z), z)
        rows = leaf.keeping(leaf.rows_with(missing))
        nonlinear = tuple(row for row in leaf.nonlinear if missing[row.columns].any())
        members = leaf.switches[:, 0]
        inexact = np.where(missing | leaf.integer, 0.0, np.maximum(np.abs(z), 1.0))
        # The given values are first taken as exact, and then as another solver's.
        for tolerance in (0.0, violations.SOLVER_TOLERANCE) if inexact.any() else (0.0,):
            held = z.copy()
            held[members[np.abs(z[members]) <= tolerance]] = 0.0
            part = replace(
                rows,
                lower=np.where(missing, leaf.lower, held),
                upper=np.where(missing, leaf.upper, held),
                noise=rows.noise + tolerance * (abs(rows.A) @ inexact),
                nonlinear=nonlinear,
            )
            if (found := self._search(part, -np.inf, proof=False).z) is not None:
                return found
        return z

    def _leaf(self, chosen: Mask) -> Program | None:
        """The program with the subset and its values set, unless their bounds forbid that."""
        program = self.program
        n = self.program.n
        if ((chosen < program.lower[:n]) | (chosen > program.upper[:n])).any():
            return None
        if (spacing := self.instance.spacing) and not spacing.allows(chosen.nonzero()[0]):
            return None
        lower = program.lower.copy()
        upper = program.upper.copy()
        noise = program.noise
        lower[:n] = upper[:n] = chosen
        subset = chosen.nonzero()[0]
        judged = self.instance.judged
        values = [criterion.value(subset) for criterion in judged]
        if -np.inf in values:
            return None
        offset = program.offset + (0.0 if program.measured else values[0])
        for column, value, criterion in zip(program.measured, values, judged, strict=False):
            play = _VALUE_ROUNDING * (1.0 + abs(value))
            play += min(criterion.rounding(subset), _MOST_ROUNDING)
            if not lower[column] - play <= value <= upper[column] + play:
                return None
            lower[column] = upper[column] = value
            sizes = np.abs(program.entries.value) * (program.entries.column == column)
            noise = noise + np.minimum(play * program.total(sizes), MOST_MISSED)
        return replace(program, lower=lower, upper=upper, noise=noise, offset=offset)

    def _directly(self, leaf: Program) -> IntegerResult | None:
        """The verdict, if no variable has to be solved for."""
        z = leaf.lower
        units = None
        if leaf.free.any():
            if self.shortcut is None:
                return None
            z = np.where(self.unknown, self.shortcut.program.lower, z)
            z = replace(self.shortcut, source=leaf).restore(z)
            units = np.where(leaf.free, 1e-300, 0.0)
        if (leaf.lower > leaf.upper).any() or leaf.blame(z, units) is not None:
            return None if leaf.free.any() else IntegerResult(None, -np.inf, -np.inf)
        value = float(leaf.gain @ z) + leaf.offset
        return IntegerResult(z, value, value)

    def _is_open(self, best: IntegerResult, above: float) -> bool:
        """Whether a clearly better point may exist."""
        return bool(best.ceiling > max(above, best.value) + 100 * self.tolerance)

    def _maximise(self, program: Program, above: float, nodes: float) -> IntegerResult:
        spatial = self._left_open < _MOST_LEFT_OPEN
        return integer.maximise(program, above, self.tolerance, nodes, self.limits, spatial)

    def _search(self, leaf: Program, above: float, proof: bool) -> IntegerResult:
        best = self._maximise(leaf, above, _BRIEF)
        # Ranges that are too many to split together may be few enough in each part.
        hopeful = proof and leaf.nonlinear and self._left_open < _MOST_LEFT_OPEN
        if (best.finished and not (hopeful and self._is_open(best, above))) or self.limits.overdue:
            return best
        parts = _independent_parts(leaf)
        if len(parts) == 1:
            return best if best.finished else self._solve(leaf, best, above, proof)
        z = leaf.lower.copy()
        ceiling = float(leaf.offset)
        results = list[IntegerResult]()
        ceiling += float(leaf.gain @ np.where(leaf.free, 0.0, z))
        for part in parts:
            found = self._solve(part, IntegerResult(None, -np.inf, np.inf), -np.inf, proof)
            if found.ceiling == -np.inf:
                return found
            z = z if found.z is None else np.where(part.free, found.z, z)
            ceiling += found.ceiling
            results.append(found)
        if all(found.z is not None for found in results):
            value = float(leaf.gain @ z) + leaf.offset
            best = best._replace(z=z, value=value) if value > best.value else best
            ceiling = value + sum(found.ceiling - found.value for found in results)
        return best._replace(
            ceiling=min(best.ceiling, max(ceiling, best.value)),
            finished=all(found.finished for found in results),
            certified=all(found.certified for found in results),
        )

    def _solve(
        self, program: Program, known: IntegerResult, above: float, proof: bool
    ) -> IntegerResult:
        best = known
        if proof or known.ceiling == np.inf:
            floor = max(above, known.value)
            nodes = _THOROUGH if proof else _BRIEF
            best = self._maximise(program, floor, nodes)
            if best.z is None:
                best = best._replace(z=known.z, value=known.value)
            best = best._replace(ceiling=min(best.ceiling, known.ceiling))
        if best.finished:
            return best
        most = self.nodes if proof else min(_GLANCE, self.nodes)
        return mip_fallback.consult(program, best, above, self.tolerance, most, self.limits, proof)


def _independent_parts(leaf: Program) -> list[Program]:
    """Programs that share no free column, each with only its own objective terms.

    Linear ones with no integer are kept together, since one linear program solves them all.
    """
    of_column, of_row = components(leaf, leaf.free)
    hard = leaf.integer.copy()
    for row in leaf.nonlinear:
        hard[row.nonlinear_columns(leaf.free)] = True
    branching = np.unique(of_column[leaf.free & hard])
    of_column, of_row = (np.where(np.isin(of, branching), of, -1) for of in (of_column, of_row))
    parts = []
    for label in np.unique(np.append(of_column[leaf.free], of_row)):
        own = leaf.free & (of_column == label)
        others = leaf.free & ~own
        rest = np.clip(0.0, leaf.lower, leaf.upper)
        parts.append(
            replace(
                leaf.keeping(of_row == label),
                lower=np.where(others, rest, leaf.lower),
                upper=np.where(others, rest, leaf.upper),
                gain=leaf.gain * own,
                offset=0.0,
                nonlinear=tuple(row for row in leaf.nonlinear if not others[row.columns].any()),
                switches=leaf.switches[~others[leaf.switches].any(axis=1)],
            )
        )
    return parts
