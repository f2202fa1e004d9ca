"""The side constraints that the flags ask for: as rows, and in words for the result."""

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
    def __init__(
        self, args: Arguments, labels: list[Hashable], rules: Rules | None, sites: Sites | None
    ) -> None:
        self.labels, self.rules, self.notes = labels, rules, list[str]()
        self.ones = positions("--include", args.include or [], labels)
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
            (single, np.minimum(signs, 0.0)),
            (sparse.csr_array(entries, (count, n)), np.ones(count)),
        ]
        parts[:0] = [(sparse.csr_array(self.rules.A), self.rules.b)] if self.rules else []
        return sparse.vstack([A for A, _ in parts], "csr"), np.concatenate([b for _, b in parts])

    def totals(self, selected: list[Hashable]) -> tuple[Total, ...]:
        """The file's constraints as they were written, and the closest chosen pair's distance."""
        members = set(selected)
        chosen = np.array([label in members for label in self.labels])
        found = self.rules.totals(chosen) if self.rules else []
        if self.distance is not None and len(selected) > 1:
            points = self.positions[chosen]
            closest = KDTree(points).query(points, 2)[0][:, 1].min()
            found.append(Total.of("min-distance", closest, self.distance, np.inf))
        return tuple(found)

    def judged(self, found: Evaluation) -> Evaluation:
        """With the constraints as the flags and the file have them, in place of their rows."""
        chosen = [float(label in found.contributions) for label in self.labels]
        totals = [*self.totals(found.selected), *(k for k in found.constraints if k.name == "size")]
        for flag, places, wanted in (("include", self.ones, 1.0), ("exclude", self.zeros, 0.0)):
            missed = [j for j in places if chosen[j] != wanted]
            totals += [
                Total.of(f"{flag} {self.labels[j]}", chosen[j], wanted, wanted) for j in missed
            ]
        totals = totals if found.feasible else [total.signed() for total in totals]
        broken = tuple(total.name for total in totals if total.slack < 0)
        return replace(found, constraints=tuple(totals), broken=broken)

    def impossible(self, s: int) -> list[str]:
        """A sentence for each constraint or flag that rules out every subset by itself."""
        found = self.rules.impossible(s) if self.rules else []
        if len(self.ones) > s:
            found.append(f"--include names {len(self.ones)} variables, but s is {s}.")
        if (left := len(self.labels) - len(self.zeros)) < s:
            found.append(f"--exclude leaves {left} of the variables, but s is {s}.")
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
    """A word is a label, or else labels joined by commas."""
    words, names = [cells.clean(word) for word in words], list[str]()
    for word, place in zip(words, cells.match(words, labels), strict=True):
        names += (place is None and split(word)) or [word]
    found = cells.match(names, labels)
    if None in found:
        name = names[found.index(None)]
        raise InvalidInputError(
            f"{flag}: the covariance has no variable {name!r}. {cells.suggest(name, labels)}"
        )
    return sorted({place for place in found if place is not None})
