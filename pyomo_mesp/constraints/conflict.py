"""A small set of an infeasible model's constraints and bounds that cannot hold together.

The set starts as the whole model, or as the support of a Farkas ray. A deletion filter then drops
groups of its members, in halving sizes (Chinneck and Dravnieks, 1991). A group is dropped only once
the rest is proven infeasible, so the set is a true conflict whenever the work ends. The variables'
domains, and the rule that a subset is not singular, always hold and are never named.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints import integer
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.names import SPACING
from pyomo_mesp.constraints.objective import with_value_ranges
from pyomo_mesp.constraints.presolve import scaling
from pyomo_mesp.constraints.rows import Columns, Rows, build_program, origins
from pyomo_mesp.support.arrays import Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

# Returns True only if it has proven, within the limits, that the instance is infeasible.
Refuter = Callable[[Instance, Limits], bool]

# The nodes of our own branching for one trial, and the share of the work left that it may take.
_NODES = 150
_SHARE = 0.3
# Members are numbered. The first is the cardinality, and a part that cannot be dropped has none.
_SIZE = 0
_ALWAYS = -1


def conflict(instance: Instance, limits: Limits, search: Refuter | None = None) -> tuple[str, ...]:
    """The names in a conflict of an instance that is known to be infeasible.

    ``search`` is asked where the constraints alone show nothing, as for a floor on the entropy.
    """
    members = _Members(instance)
    kept = np.ones(len(members.names), bool)
    if limits.expired:
        return members.named(kept)
    seed = _ray_support(members, limits)
    if seed is not None and _is_refuted(members, seed, limits):
        kept = seed
        search = None
    elif _is_refuted(members, kept, limits):
        search = None
    elif search is None:
        return members.named(kept)

    def is_infeasible(trial: Mask) -> bool:
        if search is not None and trial[_SIZE]:
            return search(members.part(trial), limits.share(_SHARE))
        return _is_refuted(members, trial, limits)

    return members.named(_filtered(kept, is_infeasible, limits))


def _filtered(kept: Mask, is_infeasible: Callable[[Mask], bool], limits: Limits) -> Mask:
    """The members that are left once no single one can be dropped, or the limits are reached."""
    length = int(kept.sum())
    while length > 1:
        # Most conflicts need the size, so it is tried alone, and last.
        others = kept.nonzero()[0][int(kept[_SIZE]) :]
        length = max((min(length, len(others)) + 1) // 2, 1)
        groups = [others[first : first + length] for first in range(0, len(others), length)]
        if length == 1 and kept[_SIZE]:
            groups.append(np.array([_SIZE]))
        for group in groups:
            if limits.expired:
                return kept
            trial = kept.copy()
            trial[group] = False
            if is_infeasible(trial):
                kept = trial
    return kept


class _Members:
    """The parts of an instance that a conflict may name, each with a number.

    Attributes:
        names: The name of each member. The size, which is the first, may have more.
        of_row: The member that each linear row belongs to. The other arrays are likewise.
        domain: The lower and upper bounds that each column has without its member.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        program = instance.program
        numbers = dict.fromkeys(instance.names.size, _SIZE)
        self.names = [instance.names.size[0]]

        def numbered(names: list[str]) -> Indices:
            for name in names:
                if numbers.setdefault(name, len(self.names)) == len(self.names):
                    self.names.append(name)
            return np.array([numbers[name] for name in names], np.intp)

        self.row_names = [instance.row_name(i) for i in range(len(instance.rows.low))]
        self.of_row = numbered(self.row_names)
        self.of_nonlinear = numbered([row.name for row in program.nonlinear])
        self.of_switch = numbered(list(instance.names.switches))
        self.of_spacing = numbered([SPACING] if instance.spacing else [])

        self.domain = np.array((np.zeros(program.size), np.ones(program.size)))
        for j in range(program.n, program.n + len(instance.extra_names)):
            self.domain[:, j] = instance.names.domains.get(j, (-np.inf, np.inf))
        columns = instance.columns
        bounded = (columns.lower > self.domain[0]) | (columns.upper < self.domain[1])
        self.of_column = np.full(program.size, _ALWAYS)
        self.of_column[bounded] = numbered([instance.column_name(j) for j in bounded.nonzero()[0]])

    def named(self, kept: Mask) -> tuple[str, ...]:
        """The names of these members, and of the fixed variables in their constraints."""
        known = self.instance.names
        names = [self.names[k] for k in kept.nonzero()[0] if k != _SIZE]
        names += [fixed for name in names for fixed in known.constants.get(name, ())]
        return tuple(dict.fromkeys([*names, *(known.size if kept[_SIZE] else ())]))

    def part(self, kept: Mask) -> Instance:
        """The instance with only these members, and with no linear terms in its objective."""
        instance = self.instance
        whole = instance.program
        charge(2e-3 + 2e-6 * (len(self.of_row) + whole.size))
        used = kept[self.of_row].nonzero()[0]
        rows = Rows(*(field[used] for field in instance.rows))
        stated = (self.of_column == _ALWAYS) | kept[self.of_column]
        lower, upper = np.where(stated, instance.columns[:2], self.domain)
        columns = Columns(lower, upper, instance.columns.integer, np.zeros(whole.size))
        pairs = zip(whole.nonlinear, kept[self.of_nonlinear], strict=True)
        program = replace(
            build_program(whole.n, whole.s, rows, columns),
            nonlinear=tuple(row for row, wanted in pairs if wanted),
            switches=whole.switches[kept[self.of_switch]],
            measured=whole.measured,
        )
        switch_names = tuple(self.names[k] for k in self.of_switch if kept[k])
        return replace(
            instance,
            program=program,
            rows=rows,
            columns=columns,
            row_names=tuple(self.row_names[i] for i in used),
            spacing=instance.spacing if kept[self.of_spacing].any() else None,
            names=replace(instance.names, rows={}, switches=switch_names),
        )


def _is_refuted(members: _Members, kept: Mask, limits: Limits) -> bool:
    """Whether our own branching shows that no point meets these members."""
    part = members.part(kept)
    program = part.program
    if kept[_SIZE]:
        program = with_value_ranges(part).with_cardinality()
    else:
        program = replace(program, n=0, s=0)
    found = integer.maximise(program, -np.inf, 1e-8, _NODES, limits.share(_SHARE))
    return found.finished and found.ceiling == -np.inf


@np.errstate(all="ignore")
def _ray_support(members: _Members, limits: Limits) -> Mask | None:
    """The members in a Farkas ray of the linear relaxation, if HiGHS has one. It is not checked."""
    part = members.part(np.ones(len(members.names), bool))
    program = with_value_ranges(part).with_cardinality()
    if (program.lower > program.upper).any():
        return None
    program = scaling.scale(replace(program, nonlinear=()))[0]
    sides = np.where(program.equal, program.b, -np.inf), program.b
    highs = Highs(program.gain, program.entries, sides, (program.lower, program.upper))
    if highs.run(limits.remaining).status != "infeasible" or (ray := highs.ray()) is None:
        return None
    used = np.abs(ray) > 1e-11 * np.abs(ray).max()
    columns = program.entries.column[used[program.entries.row]]
    support = np.zeros(len(members.names), bool)
    support[members.of_row[origins(part.rows)[0][used[:-1]]]] = True
    support[np.setdiff1d(members.of_column[columns], _ALWAYS)] = True
    support[_SIZE] = True
    return support
