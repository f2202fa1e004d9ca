"""A presolve step that merges conflicts between binary variables into clique inequalities.

A *literal* is the number 2 j for "column j is 1", or 2 j + 1 for "column j is 0". Two literals
*conflict* if some linear constraint (row) forbids both to be true. A *clique* is a set of literals
that conflict pairwise, and it gives the row "at most one of these is true". For example, a big-M
row may make "site x is chosen" conflict with "region y is closed", which gives the tighter row
``x <= y``.

The literals that have conflicts are the vertices of a graph. A set of vertices is stored as the
bits of an integer, and ``neighbours[v]`` is the set of those that conflict with v.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.constraints.propagation import activity, box_ends
from pyomo_mesp.support.arrays import Mask


class CliqueParams:
    """The limits on the work of finding cliques.

    Attributes:
        most_literals: The step is skipped if more literals than this have conflicts, since the
            graph's memory grows with the square of their number.
        most_steps: The enumeration of maximal cliques stops after this many steps, or once its
            cliques have used half of the budget of nonzeros. The remaining conflicts are then
            covered greedily.
        fill_ratio: The cliques' budget of nonzeros is this many times those of the program, plus
            10,000. The step is abandoned if conflicts are still uncovered when that is spent.
    """

    most_literals = 20_000
    most_steps = 20_000
    fill_ratio = 10


def merge(program: Program) -> Program:
    """Add clique rows that cover the conflicts, and drop the rows that they make redundant."""
    literals, neighbours, implied = _conflicts(program)
    if not 0 < len(literals) <= CliqueParams.most_literals:
        return program
    cliques = _cover(neighbours, CliqueParams.fill_ratio * len(program.entries.row) + 10_000)
    if cliques is None:
        return program
    members = [literals[list(_bits(clique))] for clique in cliques]
    row = np.repeat(np.arange(len(members)), [len(clique) for clique in members])
    column, negated = np.divmod(np.concatenate(members), 2)
    sides = 1.0 - totals(row, negated, len(members))
    return program.keeping(~implied).adding(Entries(row, column, 1.0 - 2.0 * negated), sides)


def _conflicts(program: Program) -> tuple[np.ndarray, list[int], Mask]:
    """Build the conflict graph.

    Returns:
        The literal of each vertex, the neighbours of each vertex, and a mask of the inequalities
        that are implied by their conflicts alone.
    """
    rows = program.one_sided
    least = activity(rows, box_ends(rows, -1.0, rows.lower, rows.upper))
    slack = np.where(least.infinite_count > 0, np.inf, rows.b - least.total + least.error)
    row, column, value = rows.entries.where(rows.binary[rows.entries.column])
    order = np.lexsort((-np.abs(value), row))
    row = row[order]
    weight = np.abs(value)[order]
    literal = (2 * column + (value < 0))[order]
    first = np.searchsorted(row, row)
    # A literal's weight is how much of its row's slack it uses when it is true. Keep the literals
    # that conflict with the heaviest in their row, in the rows where any other literal does so.
    clashing = weight + weight[first] > slack[row]
    clashing &= np.bincount(row, clashing & (first < np.arange(len(row))), rows.rows)[row] > 0
    literals, place = np.unique(literal[clashing], return_inverse=True)
    neighbours = [0] * len(literals)
    implied = np.zeros(rows.rows, bool)
    if len(literals) > CliqueParams.most_literals:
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
    """Maximal cliques that cover every conflict, or None if they need over ``budget`` literals."""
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
    """Yield maximal cliques by the Bron-Kerbosch algorithm with pivoting, up to the step limit."""
    stack = [(0, (1 << len(neighbours)) - 1, 0)]
    steps = 0
    while stack and steps < CliqueParams.most_steps:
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
    """Yield the positions of the bits that are set, from the lowest."""
    while members:
        lowest = members & -members
        yield lowest.bit_length() - 1
        members ^= lowest
