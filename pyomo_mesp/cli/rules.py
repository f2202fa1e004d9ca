"""The side constraints that the flags ask for: as rows, and in words for the result."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.constraints import Rules
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.messages import option
from pyomo_mesp.results import Array, Evaluation, Indices, Total

_MOST_PAIRS = 5_000_000
# Sites that are exactly the distance apart may come out this much closer by rounding.
_ROUNDING = 1e-9


class SideConstraints:
    """``copies`` says how often each label may be chosen, if that is more than once.

    ``counts`` says how often each of ``ones`` must be.
    """

    def __init__(
        self, args: Arguments, labels: list[Hashable], rules: Rules | None, sites: Sites | None,
        copies: Indices | None = None,
    ) -> None:  # fmt: skip
        self.labels, self.rules, self.notes = labels, rules, list[str]()
        self.copies = np.ones(len(labels), np.intp) if copies is None else copies
        included = Counter(listed("--include", args.include or [], labels))
        self.ones = sorted(included)
        self.counts = [1 if copies is None else included[j] for j in self.ones]
        self.zeros = positions("--exclude", args.exclude or [], labels)
        if both := sorted(set(self.ones) & set(self.zeros)):
            raise InvalidInputError(f"{labels[both[0]]!r} is in both --include and --exclude.")
        self.distance, self.pairs = args.min_distance, np.zeros((0, 2), np.intp)
        if sites is not None and self.distance is not None:
            if sites.maybe_degrees and not args.coordinates:
                raise InvalidInputError(
                    "The units of --min-distance are unclear. If the sites are in latitude and "
                    f"longitude, pass {option('geographic', True)}. If they are planar, pass "
                    f"{option('geographic', False)}."
                )
            self.positions = sites.positions
            self.pairs = _close_pairs(self.positions, self.distance)
            self.notes.append(
                f"{len(self.pairs):,} pairs of sites are closer than {self.distance:g}"
                f"{' km' * sites.geographic}, and cannot both be chosen."
            )

    def rows(self) -> tuple[sparse.csr_array, Array]:
        """``A x <= b``: the file's, then the variables included and excluded, then the pairs."""
        n, forced, count = len(self.labels), self.ones + self.zeros, len(self.pairs)
        signs = np.repeat([-1.0, 1.0], [len(self.ones), len(self.zeros)])
        single = sparse.csr_array((signs, forced, range(len(forced) + 1)), (len(forced), n))
        entries = np.ones(2 * count), self.pairs.ravel(), np.arange(0, 2 * count + 1, 2)
        parts = [
            (single, np.append(np.negative(self.counts), np.zeros(len(self.zeros)))),
            (sparse.csr_array(entries, (count, n)), np.ones(count)),
        ]
        parts[:0] = [(sparse.csr_array(self.rules.A), self.rules.b)] if self.rules else []
        return sparse.vstack([A for A, _ in parts], "csr"), np.concatenate([b for _, b in parts])

    def _x(self, selected: list[Hashable]) -> Array:
        counts = Counter(selected)
        return np.array([counts.get(label, 0) for label in self.labels], float)

    def totals(self, selected: list[Hashable]) -> tuple[Total, ...]:
        """The file's constraints as they were written, and the closest chosen pair's distance."""
        x = self._x(selected)
        chosen, found = x > 0, self.rules.totals(x) if self.rules else []
        if self.distance is not None and chosen.sum() > 1:
            points = self.positions[chosen]
            closest = KDTree(points).query(points, 2)[0][:, 1].min()
            found.append(Total.of("min-distance", closest, self.distance, np.inf))
        return tuple(found)

    def judged(self, found: Evaluation, sized: bool) -> Evaluation:
        """With the constraints as the flags and the file have them, in place of their rows.

        ``sized`` says whether the user asked for a size.
        """
        x, labels = self._x(found.selected), self.labels
        size = [total for total in found.constraints if total.name == "size" and sized]
        totals = [*self.totals(found.selected), *size]
        for j, count in zip(self.ones, self.counts, strict=True):
            most = 1 if self.copies[j] == count == 1 else np.inf
            totals += [Total.of(f"include {labels[j]}", x[j], count, most)] * int(x[j] < count)
        totals += [Total.of(f"exclude {labels[j]}", x[j], 0, 0) for j in self.zeros if x[j]]
        for k in (x > self.copies).nonzero()[0]:
            totals.append(Total.of(f"repeats {labels[k]}", x[k], -np.inf, self.copies[k]))
        totals = totals if found.feasible else [total.signed() for total in totals]
        broken = tuple(total.name for total in totals if total.slack < 0)
        return replace(found, constraints=tuple(totals), broken=broken)

    def impossible(self, s: int) -> list[str]:
        """A sentence for each constraint or flag that rules out every subset by itself."""
        found = self.rules.impossible(s, self.copies) if self.rules else []
        what = "runs" if self.copies.max() > 1 else "variables"
        if sum(self.counts) > s:
            found.append(f"--include names {sum(self.counts)} {what}, but s is {s}.")
        for j, count in zip(self.ones, self.counts, strict=True):
            if count > (most := self.copies[j]):
                name = self.labels[j]
                found.append(f"--include names {name!r} {count} times, but --repeats is {most}.")
        if (left := np.delete(self.copies, self.zeros).sum()) < s:
            found.append(f"--exclude leaves {left} of the {what}, but s is {s}.")
        for i, j in self.pairs[np.isin(self.pairs, self.ones).all(axis=1)][:5]:
            pair = f"{self.labels[i]!r} and {self.labels[j]!r}"
            found.append(f"--include names {pair}, which are closer than --min-distance.")
        if len(self.pairs) and not (found or self.rules or self.ones or self.zeros):
            found.append(
                f"No {s} sites with a nonsingular covariance are all {self.distance:g} apart."
            )
        return found


def _close_pairs(points: Array, distance: float) -> Indices:
    tree, reach = KDTree(points), distance * (1 - _ROUNDING)
    if not distance:
        return np.zeros((0, 2), np.intp)
    if (count := (tree.count_neighbors(tree, reach) - len(points)) // 2) > _MOST_PAIRS:
        raise InvalidInputError(
            f"--min-distance rules out {count:,} pairs, above the limit of {_MOST_PAIRS:,}. "
            "Check its units, or thin out the candidates."
        )
    return np.unique(tree.query_pairs(reach, output_type="ndarray"), axis=0)


def split(text: str) -> list[str]:
    return [cells.clean(name) for name in text.split(",") if name.strip()]


def positions(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """Where the labels stand, each once and in order."""
    return sorted(set(listed(flag, words, labels)))


def listed(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """Where each label stands. A word is a label, or else labels joined by commas."""
    words, names = [cells.clean(word) for word in words], list[str]()
    for word, place in zip(words, cells.match(words, labels), strict=True):
        names += (place is None and split(word)) or [word]
    found = cells.match(names, labels)
    if None in found:
        name = names[found.index(None)]
        raise InvalidInputError(
            f"{flag}: the covariance has no variable {name!r}. {cells.suggest(name, labels)}"
        )
    return [place for place in found if place is not None]
