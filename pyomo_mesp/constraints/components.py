"""Which variables the constraints tie together."""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Indices, Mask


def components(program: Program, columns: Mask) -> tuple[Indices, Indices]:
    """A label for each column and each linear row, shared by all that these columns connect."""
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
