"""The connected components of the graph that links each constraint to its variables.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms. A
*row* is a constraint, and a *column* is a variable. A *switch* is a pair of columns (y, on), with
the rule that y is 0 unless the binary ``on`` is 1.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Indices, Mask


def components(program: Program, columns: Mask) -> tuple[Indices, Indices]:
    """Label the program's columns (variables) and linear rows by connected component.

    Only the columns in the mask ``columns`` are linked to their constraints. Nonlinear constraints
    and switches link their columns too.

    Returns:
        The label of each column, and the label of each linear row.
    """
    from scipy.sparse.csgraph import connected_components

    groups = [*(row.columns for row in program.nonlinear), *program.switches.tolist()]
    others = np.repeat(np.arange(len(groups)), [len(group) for group in groups]).astype(np.intp)
    row = np.append(program.entries.row, program.rows + others) + program.size
    column = np.concatenate((program.entries.column, *groups)).astype(np.intp)
    count = program.size + program.rows + len(groups)
    kept = columns[column]
    graph = sparse.coo_array((np.ones(kept.sum()), (row[kept], column[kept])), (count, count))
    labels = connected_components(graph, directed=False)[1].astype(np.intp)
    return labels[: program.size], labels[program.size :][: program.rows]
