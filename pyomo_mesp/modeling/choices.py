"""The x of all of a model's blocks as one vector, whose sum is fixed."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.criteria.sums.criterion import WeightedSum, with_slacks
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.problem.criterion import Criterion, Term
from pyomo_mesp.problem.sizes import Sizes
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely


class SelectionVariables(NamedTuple):
    """``criteria`` has an entry for each block. Slacks follow the variables.

    A whole number up to k stands k times among the ``variables``, for k binaries.
    """

    variables: list[Any]
    labels: list[Hashable]
    sizes: Sizes
    criteria: list[Criterion]

    @property
    def n(self) -> int:
        return self.criteria[0].n


def gather(blocks: list[DesignBlockData]) -> SelectionVariables:
    variables, labels, places = _distinct(blocks)
    ranges: dict[frozenset[int], Sizes] = {}
    for block, own in zip(blocks, places, strict=True):
        new = block._design.sizes(blocks)
        key = frozenset(own.tolist())
        old = ranges.get(key, new)
        ranges[key] = Sizes(max(old.least, new.least), min(old.most, new.most))
        if ranges[key].least > ranges[key].most:
            raise InvalidInputError(
                f"{block.name} shares its x with another block, but their s disagree. Leave s out "
                "of all but one."
            )
    least = 0
    most = 0
    covered = set[int]()
    for key in sorted(ranges, key=len, reverse=True):
        if covered.isdisjoint(key):
            least = least + ranges[key].least
            most = most + ranges[key].most
            covered = covered | key
    sizes = Sizes(least, most + len(variables) - len(covered))
    if len(blocks) == 1:
        criterion = with_slacks(blocks[0]._design.criterion, sizes)
        return SelectionVariables(variables, labels, sizes, [criterion])
    n = len(variables) + sizes.most - sizes.least
    criteria = list[Criterion]()
    for block, own in zip(blocks, places, strict=True):
        size = ranges[frozenset(own.tolist())].fixed
        criteria.append(WeightedSum(n, labels, [Term(block._design.criterion, own, size=size)]))
    return SelectionVariables(variables, labels, sizes, criteria)


def _distinct(blocks: list[DesignBlockData]) -> tuple[list[Any], list[Hashable], list[Indices]]:
    """A label has its block's name before it, unless one block has all the variables."""
    spans: dict[int, range] = {}
    variables = list[Any]()
    named = list[Hashable]()
    largest = max(blocks, key=lambda block: block._design.criterion.n)
    for block in sorted(blocks, key=lambda block: block is not largest):
        x = block._member("x")
        labels = block.labels
        name = block.name
        if len(x) != len(labels):
            raise InvalidInputError(f"{x.name} no longer matches the covariance's labels.")
        for label, variable, count in timely(zip(labels, x.values(), block._copies(), strict=True)):
            if id(variable) not in spans:
                spans[id(variable)] = range(len(variables), len(variables) + count)
                variables += [variable] * count
                named += [(name, label)] * count
            elif len(spans[id(variable)]) != count:
                raise InvalidInputError(
                    f"{name} shares {variable.name}. Give both the same repeats."
                )
    places = [np.array([j for v in k._member("x").values() for j in spans[id(v)]]) for k in blocks]
    labels = largest._design.criterion.labels
    return variables, labels if len(labels) == len(variables) else named, places
