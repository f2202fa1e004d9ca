"""The side constraints that the flags ask for: as rows, and in words for the result."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.io import cells
from pyomo_mesp.io.constraints import Rules, plain_name
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option
from pyomo_mesp.support.results import Evaluation, Total


class SideConstraints:
    """``copies`` says how often each label may be chosen, if that is more than once.

    ``counts`` says how often each of ``ones`` must be. ``crowded`` are the candidates that are
    closer than the least distance to one of the ``stations`` that exist.
    """

    def __init__(
        self, args: Arguments, labels: list[Hashable], rules: Rules | None, sites: Sites | None,
        copies: Indices | None = None, stations: Sites | None = None,
    ) -> None:  # fmt: skip
        self.labels = labels
        self.rules = rules
        self.notes = list[str]()
        self.copies = np.ones(len(labels), np.intp) if copies is None else copies
        included = Counter(listed("--include", args.include or [], labels))
        self.ones = sorted(included)
        self.counts = [1 if copies is None else included[j] for j in self.ones]
        self.zeros = positions("--exclude", args.exclude or [], labels)
        if both := sorted(set(self.ones) & set(self.zeros)):
            raise InvalidInputError(f"{labels[both[0]]!r} is in both --include and --exclude.")
        self.distance = args.min_distance
        self.spacing = None
        self.crowded = list[int]()
        self.clearance = np.full(len(labels), np.inf)
        if sites is not None and self.distance is not None:
            if sites.maybe_degrees and not args.coordinates:
                raise InvalidInputError(
                    "The units of --min-distance are unclear. If the sites are in latitude and "
                    f"longitude, pass {option('geographic', True)}. If they are planar, pass "
                    f"{option('geographic', False)}."
                )
            if self.distance and self.copies.max() > 1:
                raise InvalidInputError(
                    "--min-distance and --repeats conflict, as a repeated run is at no distance "
                    "from itself. Drop one of them."
                )
            self.positions = sites.positions
            if self.distance:
                self.spacing = Spacing(self.positions[self.copies > 0], self.distance)
                self.notes.append(_described(self.spacing, " km" * sites.geographic))
            if stations is not None:
                self.clearance = KDTree(stations.positions).query(self.positions)[0]
            if self.spacing and stations is not None:
                self.crowded = (self.clearance <= self.spacing.reach).nonzero()[0].tolist()
                self.notes.append(
                    f"{len(self.crowded):,} of the {len(labels):,} candidates are that close to a "
                    "station, and cannot be chosen."
                )

    def rows(self) -> tuple[sparse.csr_array, Array]:
        """``A x <= b``: the file's, then the variables included and excluded."""
        zeros = sorted({*self.zeros, *self.crowded})
        n = len(self.labels)
        forced = self.ones + zeros
        signs = np.repeat([-1.0, 1.0], [len(self.ones), len(zeros)])
        single = sparse.csr_array((signs, forced, range(len(forced) + 1)), (len(forced), n))
        parts = [(single, np.append(np.negative(self.counts), np.zeros(len(zeros))))]
        parts[:0] = [(sparse.csr_array(self.rules.A), self.rules.b)] if self.rules else []
        return sparse.vstack([A for A, _ in parts], "csr"), np.concatenate([b for _, b in parts])

    def row_names(self) -> list[str]:
        """What the file or the flags call each of ``rows``."""
        written = [plain_name(name) for name in self.rules.names] if self.rules else []
        excluded = set(self.zeros)
        zeros = [
            f"exclude {self.labels[j]}" if j in excluded else "min-distance"
            for j in sorted({*self.zeros, *self.crowded})
        ]
        return [*written, *(f"include {self.labels[j]}" for j in self.ones), *zeros]

    def _x(self, selected: list[Hashable]) -> Array:
        counts = Counter(selected)
        return np.array([counts.get(label, 0) for label in self.labels], float)

    def totals(self, selected: list[Hashable]) -> tuple[Total, ...]:
        """The file's constraints as they were written, and the closest chosen pair's distance."""
        x = self._x(selected)
        chosen = x > 0
        found = self.rules.totals(x) if self.rules else []
        if self.distance is not None and chosen.any():
            points = self.positions[chosen]
            closest = min(KDTree(points).query(points, 2)[0][:, 1].min(), *self.clearance[chosen])
            if closest < np.inf:
                found.append(Total.of("min-distance", closest, self.distance, np.inf))
        return tuple(found)

    def judged(self, found: Evaluation, sized: bool) -> Evaluation:
        """With the constraints as the flags and the file have them, in place of their rows.

        ``sized`` says whether the user asked for a size.
        """
        x = self._x(found.selected)
        labels = self.labels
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
        elif (left := np.delete(self.copies, self.zeros + self.crowded).sum()) < s:
            found.append(f"{left} candidates are --min-distance from every station, but s is {s}.")
        for j in sorted(set(self.ones) & set(self.crowded))[:5]:
            name = self.labels[j]
            found.append(f"--include names {name!r}, which is within --min-distance of a station.")
        ones = np.array(self.ones, np.intp)
        close = np.zeros((0, 2), np.intp)
        if self.spacing:
            close = Spacing(self.positions, self.spacing.distance).pairs(ones)
        for i, j in sorted(ones[pair].tolist() for pair in close)[:5]:
            pair = f"{self.labels[i]!r} and {self.labels[j]!r}"
            found.append(f"--include names {pair}, which are closer than --min-distance.")
        if self.spacing and not (found or self.rules or self.ones or self.zeros):
            found.append(
                f"No {s} sites with a nonsingular covariance are all {self.distance:g} apart"
                f"{', and as far from every station' * bool(self.crowded)}."
            )
        return found


def _described(spacing: Spacing, unit: str) -> str:
    """The number of pairs shows up a distance in the wrong units."""
    distance = f"{spacing.distance:g}{unit}"
    sites = np.arange(len(spacing.points))
    if not spacing.is_short(sites):
        return f"No two chosen sites may be closer than {distance}. The first bound ignores that."
    count = len(spacing.pairs(sites))
    return f"{count:,} pairs of sites are closer than {distance}, and cannot both be chosen."


def split(text: str) -> list[str]:
    return [cells.clean(name) for name in text.split(",") if name.strip()]


def positions(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """Where the labels stand, each once and in order."""
    return sorted(set(listed(flag, words, labels)))


def listed(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """Where each label stands. A word is a label, or else labels joined by commas."""
    words = [cells.clean(word) for word in words]
    names = list[str]()
    for word, place in zip(words, cells.match(words, labels), strict=True):
        names += (place is None and split(word)) or [word]
    found = cells.match(names, labels)
    if None in found:
        name = names[found.index(None)]
        raise InvalidInputError(
            f"{flag}: the covariance has no variable {name!r}. {cells.suggest(name, labels)}"
        )
    return [place for place in found if place is not None]
