"""Explain an infeasible model by a *conflict*: a few constraints that cannot all hold together.

A *member* is a named constraint or variable bound that a conflict may contain. The *size* is the
member that says how many variables are chosen. A set of members is a boolean mask, ``kept``.

The set starts as the whole model, or as the members that a Farkas ray uses. A deletion filter then
drops groups of members, halving the group size on each pass (Chinneck and Dravnieks, 1991). A group
is dropped only if the rest is proven infeasible, so the set is a true conflict even if the work is
cut short. The variables' domains, and the rule that a subset is not singular, always hold and are
never named.

A *row* is one constraint. *Work* is an estimate of computing time, in units of about a second.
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

# A function that returns True only if it proves, within the limits, that an instance is infeasible.
Refuter = Callable[[Instance, Limits], bool]

# The member number of the size, and the number given to a bound that is no member and always holds.
_SIZE = 0
_ALWAYS = -1


class ConflictParams:
    """The limits on one test of whether a set of members is infeasible.

    Attributes:
        trial_nodes: The most branch-and-bound nodes for a test of the constraints alone. It does
            not limit a test by the full solver.
        trial_share: The share of the remaining time and work that the test may use.
    """

    trial_nodes = 150
    trial_share = 0.3


def conflict(instance: Instance, limits: Limits, search: Refuter | None = None) -> tuple[str, ...]:
    """The names of the members of a conflict, for an instance that is known to be infeasible.

    ``search`` is a full solver that also evaluates the criterion. It is used if the constraints
    alone cannot be proven infeasible, as when a lower bound on the entropy is too high. If the
    limits run out, or no test can prove infeasibility, the result may name every member.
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
            return search(members.part(trial), limits.share_of_both(ConflictParams.trial_share))
        return _is_refuted(members, trial, limits)

    return members.named(_filtered(kept, is_infeasible, limits))


def _filtered(kept: Mask, is_infeasible: Callable[[Mask], bool], limits: Limits) -> Mask:
    """Run the deletion filter until no single member can be dropped, or the limits are reached."""
    length = int(kept.sum())
    while length > 1:
        # Most conflicts contain the size, so dropping it is tried only last, and on its own.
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
    """The members of an instance, numbered from 0.

    Attributes:
        names: The name of each member. If several constraints state the size, this has the first.
        row_names: The name of each linear row.
        of_row: The member number of each linear row.
        of_nonlinear: The member number of each nonlinear constraint.
        of_switch: The member number of each switch, which is part of an SOS constraint.
        of_spacing: The member number of the minimum distance between sites, if there is one.
        of_column: The member number of each variable's bounds, or ``_ALWAYS`` if they are no
            tighter than its domain.
        domain: The lower bounds and the upper bounds that the variables have when their own bounds
            are dropped.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        program = instance.program
        numbers = dict.fromkeys(instance.names.size, _SIZE)
        self.names = [instance.names.size[0]]

        def numbered(names: list[str]) -> Indices:
            """The member number for each name. A name that is new becomes a new member."""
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
    """Whether a short branch and bound proves that no point satisfies all the kept members.

    It ignores a minimum distance that is not written as rows. It does not evaluate the criteria,
    and knows only loose bounds on their values.
    """
    part = members.part(kept)
    program = part.program
    if kept[_SIZE]:
        program = with_value_ranges(part).with_cardinality()
    else:
        program = replace(program, n=0, s=0)
    result = integer.maximise(
        program,
        -np.inf,
        1e-8,
        ConflictParams.trial_nodes,
        limits.share_of_both(ConflictParams.trial_share),
    )
    return result.finished and result.ceiling == -np.inf


@np.errstate(all="ignore")
def _ray_support(members: _Members, limits: Limits) -> Mask | None:
    """The members used by a Farkas ray of the linear relaxation, or None if HiGHS finds no ray.

    The size is always included. The ray is not checked, so the caller must still prove that these
    members are infeasible.
    """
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
