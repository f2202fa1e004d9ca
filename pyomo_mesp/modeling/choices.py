"""Joining the choices x of all of a model's blocks into one binary vector with a fixed sum.

Blocks may share variables, and a shared variable appears only once. An integer x that can be up to
k becomes k binary columns. If the number chosen may vary, binary *slacks* are appended, which make
the sum up to the largest size.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.counts import on_counts
from pyomo_mesp.criteria.sums.criterion import WeightedSum, with_slacks
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.problem.capabilities import Counts, as_copies
from pyomo_mesp.problem.criterion import Criterion, Term
from pyomo_mesp.problem.sizes import Sizes
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely


class SelectionVariables(NamedTuple):
    """The joined vector of choices.

    Attributes:
        variables: The Pyomo variable behind each column, apart from the slacks. An integer variable
            is listed once for each of its columns.
        labels: The label of each of those columns.
        sizes: The least and the most of those columns that can be chosen.
        criteria: Each block's criterion, as a function of the whole vector.
        most: The limit on each column if the columns are counts, or None if they are binary.
    """

    variables: list[Any]
    labels: list[Hashable]
    sizes: Sizes
    criteria: list[Criterion]
    most: Indices | None = None

    @property
    def n(self) -> int:
        """The length of the vector, including the slacks."""
        return self.criteria[0].n


def gather_counts(block: DesignBlockData, counts: Counts) -> SelectionVariables:
    """One block's choices with a single column for each, which counts its runs."""
    x = _checked_x(block)
    sizes = block._design.sizes([block])
    criterion, most = on_counts(counts, sizes)
    return SelectionVariables(list(x.values()), block.labels, sizes, [criterion], most)


def _checked_x(block: DesignBlockData) -> Any:
    x = block._member("x")
    if len(x) != len(block.labels):
        raise InvalidInputError(f"{x.name} no longer matches the covariance's labels.")
    return x


def gather(blocks: list[DesignBlockData]) -> SelectionVariables:
    """Join the blocks' choices, and work out the range of their total."""
    criteria = [as_copies(block._design.criterion) for block in blocks]
    variables, labels, places = _distinct(blocks, criteria)
    ranges: dict[frozenset[int], Sizes] = {}
    for block, columns in zip(blocks, places, strict=True):
        new = block._design.sizes(blocks)
        column_set = frozenset(columns.tolist())
        old = ranges.get(column_set, new)
        ranges[column_set] = Sizes(max(old.least, new.least), min(old.most, new.most))
        if ranges[column_set].least > ranges[column_set].most:
            raise InvalidInputError(
                f"{block.name} shares its x with another block, but their s disagree. Leave s out "
                "of all but one."
            )
    # Add up the size ranges of disjoint sets of columns, the largest first. A column that none of
    # those sets covers may be chosen or not.
    least = 0
    most = 0
    covered = set[int]()
    for column_set in sorted(ranges, key=len, reverse=True):
        if covered.isdisjoint(column_set):
            least = least + ranges[column_set].least
            most = most + ranges[column_set].most
            covered = covered | column_set
    sizes = Sizes(least, most + len(variables) - len(covered))
    if len(blocks) == 1:
        criterion = with_slacks(criteria[0], sizes)
        return SelectionVariables(variables, labels, sizes, [criterion])
    n = len(variables) + sizes.most - sizes.least
    sums = list[Criterion]()
    for criterion, columns in zip(criteria, places, strict=True):
        size = ranges[frozenset(columns.tolist())].fixed
        sums.append(WeightedSum(n, labels, [Term(criterion, columns, size=size)]))
    return SelectionVariables(variables, labels, sizes, sums)


def _distinct(
    blocks: list[DesignBlockData], criteria: list[Criterion]
) -> tuple[list[Any], list[Hashable], list[Indices]]:
    """Number the columns of the blocks' distinct variables.

    Returns:
        The variable of each column, the label of each column, and each block's columns. A label is
            a pair (block name, label), unless one block has all the variables.
    """
    spans: dict[int, range] = {}
    variables = list[Any]()
    qualified_labels = list[Hashable]()
    largest, widest = max(zip(blocks, criteria, strict=True), key=lambda pair: pair[1].n)
    for block in sorted(blocks, key=lambda block: block is not largest):
        x = _checked_x(block)
        labels = block.labels
        name = block.name
        for label, variable, count in timely(zip(labels, x.values(), block._copies(), strict=True)):
            if id(variable) not in spans:
                spans[id(variable)] = range(len(variables), len(variables) + count)
                variables += [variable] * count
                qualified_labels += [(name, label)] * count
            elif len(spans[id(variable)]) != count:
                raise InvalidInputError(
                    f"{name} shares {variable.name}. Give both the same repeats."
                )
    places = [
        np.array([j for v in owner._member("x").values() for j in spans[id(v)]]) for owner in blocks
    ]
    labels = widest.labels
    return variables, labels if len(labels) == len(variables) else qualified_labels, places
