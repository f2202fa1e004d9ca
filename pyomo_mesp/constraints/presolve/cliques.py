"""Binaries that exclude one another, merged into as few and as long rows as possible.

A literal is 2 j for "column j is 1", or 2 j + 1 for "it is 0". So the conflict between a site
and its region being closed is the row ``x <= y``, which is what a big M stands for.
Sets of literals are the bits of an integer.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.constraints.propagation import activity, box_ends
from pyomo_mesp.support.arrays import Mask

# Bit sets grow with the square of this.
_MOST_LITERALS = 20_000
# The search for all maximal cliques stops here, and a greedy cover does the rest.
_MOST_STEPS = 20_000
# A cover that needs more entries than this, times those of the program, is given up.
_FILL = 10


def merge(program: Program) -> Program:
    literals, neighbours, implied = _conflicts(program)
    if not 0 < len(literals) <= _MOST_LITERALS:
        return program
    cliques = _cover(neighbours, _FILL * len(program.entries.row) + 10_000)
    if cliques is None:
        return program
    members = [literals[list(_bits(clique))] for clique in cliques]
    row = np.repeat(np.arange(len(members)), [len(clique) for clique in members])
    column, negated = np.divmod(np.concatenate(members), 2)
    sides = 1.0 - totals(row, negated, len(members))
    return program.keeping(~implied).adding(Entries(row, column, 1.0 - 2.0 * negated), sides)


def _conflicts(program: Program) -> tuple[np.ndarray, list[int], Mask]:
    """The literals in conflict, each one's neighbours, and the rows that say nothing more."""
    rows = program.one_sided
    least = activity(rows, box_ends(rows, -1.0, rows.lower, rows.upper))
    slack = np.where(least.open > 0, np.inf, rows.b - least.total + least.error)
    row, column, value = rows.entries.where(rows.binary[rows.entries.column])
    order = np.lexsort((-np.abs(value), row))
    row = row[order]
    weight = np.abs(value)[order]
    literal = (2 * column + (value < 0))[order]
    first = np.searchsorted(row, row)
    # Those in conflict with the row's heaviest literal, which is in conflict with the second.
    clashing = weight + weight[first] > slack[row]
    clashing &= np.bincount(row, clashing & (first < np.arange(len(row))), rows.rows)[row] > 0
    literals, place = np.unique(literal[clashing], return_inverse=True)
    neighbours = [0] * len(literals)
    implied = np.zeros(rows.rows, bool)
    if len(literals) > _MOST_LITERALS:
        return literals, neighbours, implied[: program.rows]
    row = row[clashing]
    weights = weight[clashing].tolist()
    places = place.tolist()
    ends = [*np.flatnonzero(np.diff(row, prepend=-1)).tolist(), len(row)]
    for start, stop in zip(ends, ends[1:], strict=False):
        i = row[start]
        w = weights[start:stop]
        members = places[start:stop]
        reach = 0
        heavier = 0
        for k in reversed(range(len(w))):
            while reach < len(w) and w[reach] + w[k] > slack[i]:
                heavier |= 1 << members[reach]
                reach += 1
            neighbours[members[k]] |= heavier & ~(1 << members[k])
        if len(w) == rows.lengths[i] and w[0] <= slack[i]:
            implied[i] = w[-1] + w[-2] > slack[i] or sum(w[1:]) <= slack[i]
    return literals, neighbours, implied[: program.rows] & ~program.equal


def _cover(neighbours: list[int], budget: int) -> list[int] | None:
    """Maximal cliques that hold every conflict, or None if they would be too many."""
    cliques = []
    uncovered = list(neighbours)

    def take(clique: int) -> None:
        nonlocal budget
        cliques.append(clique)
        budget -= clique.bit_count()
        for v in _bits(clique):
            uncovered[v] &= ~clique

    spare = budget // 2
    for clique in _maximal(neighbours):
        take(clique)
        if budget < spare:
            break
    for v in range(len(neighbours)):
        while uncovered[v]:
            if budget < 0:
                return None
            clique = 1 << v
            common = neighbours[v]
            while common:
                u = next(_bits(common & uncovered[v] or common))
                clique = clique | 1 << u
                common = common & neighbours[u]
            take(clique)
    return cliques


def _maximal(neighbours: list[int]) -> Iterator[int]:
    """Bron and Kerbosch's enumeration, with pivots, for as long as its budget lasts."""
    stack = [(0, (1 << len(neighbours)) - 1, 0)]
    steps = 0
    while stack and steps < _MOST_STEPS:
        clique, candidates, excluded = stack.pop()
        if not candidates:
            if not excluded:
                yield clique
            continue
        steps += 1 + candidates.bit_count() // 16
        pivot = max(
            _bits(candidates | excluded), key=lambda v: (candidates & neighbours[v]).bit_count()
        )
        for v in _bits(candidates & ~neighbours[pivot]):
            stack.append((clique | 1 << v, candidates & neighbours[v], excluded & neighbours[v]))
            candidates = candidates & ~(1 << v)
            excluded = excluded | 1 << v


def _bits(members: int) -> Iterator[int]:
    while members:
        lowest = members & -members
        yield lowest.bit_length() - 1
        members ^= lowest
