"""The side constraints that the command's flags ask for, and how they are reported.

They come from the ``--constraints`` file, ``--include``, ``--exclude``, ``--avoid``, ``--close``
and ``--min-distance``. For the solver they become rows ``A x <= b``, where x counts how often each
candidate is chosen. For the user they are reported in the form in which they were given. *Stations*
are sites that already exist. With ``--close`` they are the last candidates, and a station is chosen
if it stays.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.reading_flags import split_commas
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.io import cells
from pyomo_mesp.io.area import Area
from pyomo_mesp.io.constraints import FileConstraints, plain_name
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option
from pyomo_mesp.support.results import Evaluation, Total


class Surroundings(NamedTuple):
    """What limits the choice of sites, apart from the candidates themselves.

    Attributes:
        stations: The stations that exist, or None.
        close: How many of them are to be closed.
        avoid: The area in which no site may be added, or None.
        left_out: The places that were left out of the candidates, each with the reason.
    """

    stations: Sites | None = None
    close: int = 0
    avoid: Area | None = None
    left_out: dict[Hashable, str] = {}


class SideConstraints:
    """The constraints of the file and the flags. Candidates are given by their index in ``labels``.

    Attributes:
        labels: The candidates' labels.
        rules: The constraints of the ``--constraints`` file, or None.
        notes: Sentences for the user about ``--avoid`` and the minimum distance.
        copies: How often each candidate may be chosen.
        included: The candidates that ``--include`` names.
        include_counts: How often each of those must be chosen.
        excluded: The candidates that ``--exclude`` names.
        avoided: The candidates in the area of ``--avoid``.
        new_count: The number of candidates that are not stations.
        distance: The value of ``--min-distance``, or None.
        spacing: The constraint that keeps new sites that far apart, or None if there is none.
        near_station: The candidates that are too close to a station which is certain to stay.
    """

    def __init__(
        self,
        args: Arguments,
        labels: list[Hashable],
        rules: FileConstraints | None,
        sites: Sites | None,
        copies: Indices | None,
        surroundings: Surroundings,
    ) -> None:
        self.labels = labels
        self.rules = rules
        self.notes = list[str]()
        self.copies = np.ones(len(labels), np.intp) if copies is None else copies
        included = Counter(listed_positions("--include", args.include or [], labels))
        self.included = sorted(included)
        self.include_counts = [1 if copies is None else included[j] for j in self.included]
        named = distinct_positions(
            "--exclude", args.exclude or [], [*labels, *surroundings.left_out]
        )
        self.excluded = [j for j in named if j < len(labels)]
        if both := sorted(set(self.included) & set(self.excluded)):
            raise InvalidInputError(f"{labels[both[0]]!r} is in both --include and --exclude.")
        stations = surroundings.stations
        self._close = surroundings.close
        self._stations = None if stations is None else stations.positions
        self.new_count = len(labels) - (len(stations.labels) if stations and self._close else 0)
        self.avoided = list[int]()
        if sites is not None and surroundings.avoid is not None:
            inside = surroundings.avoid.contains(sites.points[: self.new_count])
            self.avoided = inside.nonzero()[0].tolist()
            self.notes.append(
                f"{len(self.avoided):,} of the {self.new_count:,} candidates are in {args.avoid}, "
                "and cannot be chosen."
            )
        self.distance = args.min_distance
        self.spacing: Spacing | None = None
        self.near_station = list[int]()
        # The pairs of a new site and a station that it may be added beside only if that closes.
        self._replacements = np.zeros((0, 2), np.intp)
        if sites is not None and self.distance is not None:
            if sites.maybe_degrees and not args.coordinates:
                raise InvalidInputError(
                    "The units of --min-distance are unclear. If the sites are in latitude and "
                    f"longitude, pass {option('geographic', True)}. If they are planar, pass "
                    f"{option('geographic', False)}."
                )
            self._positions = sites.positions[: self.new_count]
            if self.distance and self.new_count:
                self._keep_apart(self.distance, f" {sites.unit}".rstrip())

    def _keep_apart(self, distance: float, unit: str) -> None:
        """Set the constraints of a minimum distance. Stations may be closer to each other."""
        if self.copies.max() > 1:
            raise InvalidInputError(
                "--min-distance and --repeats conflict, as a repeated run is at no distance "
                "from itself. Drop one of them."
            )
        # ``Spacing`` needs a point for every candidate, so stations get distant ones of their own.
        steps = 2 * distance * np.arange(1, len(self.labels) - self.new_count + 1)
        points = np.vstack((self._positions, self._positions.max(axis=0) + steps[:, None]))
        self.spacing = spacing = Spacing(points[self.copies > 0], distance)
        self.notes.append(_spacing_note(spacing, unit))
        if self._stations is None:
            return
        if self._close:
            near = KDTree(self._positions).query_ball_point(self._stations, spacing.reach)
            pairs = [(i, self.new_count + k) for k, own in enumerate(near) for i in sorted(own)]
            self._replacements = np.array(pairs, np.intp).reshape(-1, 2)
            count = len(np.unique(self._replacements[:, 0]))
        else:
            nearest = KDTree(self._stations).query(self._positions)[0]
            self.near_station = (nearest <= spacing.reach).nonzero()[0].tolist()
            count = len(self.near_station)
        self.notes.append(
            f"{count:,} of the {self.new_count:,} candidates are that close to a station, and "
            f"cannot be chosen{' while it stays' * bool(self._close)}."
        )

    def _zeros(self) -> dict[int, str]:
        """The candidates that cannot be chosen, in order, each with the name of the rule."""
        names = dict.fromkeys(self.near_station, "min-distance") | dict.fromkeys(
            self.avoided, "avoid"
        )
        names |= {j: f"exclude {self.labels[j]}" for j in self.excluded}
        return dict(sorted(names.items()))

    def allowed(self) -> Indices:
        """The candidates for a new site that no rule on a single candidate rules out."""
        return np.setdiff1d(np.arange(self.new_count), list(self._zeros()))

    def rows(self) -> tuple[sparse.csr_array, Array]:
        """A and b of the rows ``A x <= b``.

        The file's rows come first. Then there is a row for each included candidate, and one for
        each that cannot be chosen. Any rows for closing stations come last. The minimum distance
        between new sites is not among the rows: it is in ``spacing``.
        """
        zeros = list(self._zeros())
        n = len(self.labels)
        forced = self.included + zeros
        signs = np.repeat([-1.0, 1.0], [len(self.included), len(zeros)])
        single = sparse.csr_array((signs, forced, range(len(forced) + 1)), (len(forced), n))
        parts = [(single, np.append(np.negative(self.include_counts), np.zeros(len(zeros))))]
        parts[:0] = [(sparse.csr_array(self.rules.A), self.rules.b)] if self.rules else []
        if self._close:
            is_station = np.arange(n) >= self.new_count
            both_ways = np.array([1.0, -1.0])
            staying = both_ways * (is_station.sum() - self._close)
            parts.append((sparse.csr_array(np.outer(both_ways, is_station)), staying))
            pairs = self._replacements
            entries = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
            parts.append((sparse.csr_array(entries, (len(pairs), n)), np.ones(len(pairs))))
        return sparse.vstack([A for A, _ in parts], "csr"), np.concatenate([b for _, b in parts])

    def row_names(self) -> list[str]:
        """A name for each row of ``rows()``, taken from the file or from the flag that made it."""
        written = [plain_name(name) for name in self.rules.names] if self.rules else []
        included = [f"include {self.labels[j]}" for j in self.included]
        closing = ["close"] * 2 * bool(self._close) + ["min-distance"] * len(self._replacements)
        return [*written, *included, *self._zeros().values(), *closing]

    def _counts(self, selected: list[Hashable]) -> Array:
        """The subset as a vector x, which says how often each candidate is selected."""
        counts = Counter(selected)
        return np.array([counts.get(label, 0) for label in self.labels], float)

    def totals(self, selected: list[Hashable]) -> tuple[Total, ...]:
        """The subset's value and limits for each of the file's constraints and for the distance.

        The value for ``--min-distance`` is the least distance from a new site to another, or to a
        station that stays.
        """
        x = self._counts(selected)
        new, staying = np.split(x > 0, [self.new_count])
        found = self.rules.totals(x) if self.rules else []
        if self.distance is not None and new.any():
            points = others = self._positions[new]
            if self._stations is not None:
                others = np.vstack((points, self._stations[staying if self._close else ...]))
            if (closest := KDTree(others).query(points, 2)[0][:, 1].min()) < np.inf:
                found.append(Total.of("min-distance", closest, self.distance, np.inf))
        return tuple(found)

    def restate(self, found: Evaluation, sized: bool) -> Evaluation:
        """Rewrite an evaluation's constraints in the terms of the user's file and flags.

        The library reports on the rows ``A x <= b``. The copy that is returned lists instead the
        file's constraints, the minimum distance, and each ``--include``, ``--exclude``, ``--avoid``
        or ``--repeats`` that the subset breaks. Any entry for the subset's size is kept only if
        ``sized``, which says that the user gave ``-s``.
        """
        x = self._counts(found.selected)
        labels = self.labels
        size = [total for total in found.constraints if total.name == "size" and sized]
        totals = [*self.totals(found.selected), *size]
        for j, count in zip(self.included, self.include_counts, strict=True):
            most = 1 if self.copies[j] == count == 1 else np.inf
            totals += [Total.of(f"include {labels[j]}", x[j], count, most)] * int(x[j] < count)
        totals += [Total.of(f"exclude {labels[j]}", x[j], 0, 0) for j in self.excluded if x[j]]
        totals += [Total.of(f"avoid {labels[j]}", x[j], 0, 0) for j in self.avoided if x[j]]
        for k in (x > self.copies).nonzero()[0]:
            totals.append(Total.of(f"repeats {labels[k]}", x[k], -np.inf, self.copies[k]))
        totals = totals if found.feasible else [total.signed() for total in totals]
        broken = tuple(total.name for total in totals if total.slack < 0)
        return replace(found, constraints=tuple(totals), broken=broken)

    def impossible(self, s: int) -> list[str]:
        """Explain a problem that is known to be infeasible at size s.

        Returns a sentence for each constraint or flag that rules out every subset by itself. The
        list is empty if no such simple cause is found, or if stations are to be closed.
        """
        if self._close:
            return []
        found = self.rules.impossible(s, self.copies) if self.rules else []
        what = "runs" if self.copies.max() > 1 else "variables"
        if sum(self.include_counts) > s:
            found.append(f"--include names {sum(self.include_counts)} {what}, but s is {s}.")
        for j, count in zip(self.included, self.include_counts, strict=True):
            if count > (most := self.copies[j]):
                name = self.labels[j]
                found.append(f"--include names {name!r} {count} times, but --repeats is {most}.")
        if (left := np.delete(self.copies, self.excluded).sum()) < s:
            found.append(f"--exclude leaves {left} of the {what}, but s is {s}.")
        elif (left := np.delete(self.copies, self.excluded + self.near_station).sum()) < s:
            found.append(f"{left} candidates are --min-distance from every station, but s is {s}.")
        elif (left := np.delete(self.copies, list(self._zeros())).sum()) < s:
            found.append(f"--avoid leaves {left} of the {what}, but s is {s}.")
        for j in sorted(set(self.included) & set(self.avoided))[:5]:
            found.append(f"--include names {self.labels[j]!r}, which is in the area of --avoid.")
        for j in sorted(set(self.included) & set(self.near_station))[:5]:
            name = self.labels[j]
            found.append(f"--include names {name!r}, which is within --min-distance of a station.")
        ones = np.array(self.included, np.intp)
        close = np.zeros((0, 2), np.intp)
        if self.spacing:
            close = Spacing(self._positions, self.spacing.distance).pairs(ones)
        for i, j in sorted(ones[pair].tolist() for pair in close)[:5]:
            pair = f"{self.labels[i]!r} and {self.labels[j]!r}"
            found.append(f"--include names {pair}, which are closer than --min-distance.")
        if self.spacing and not (
            found or self.rules or self.included or self.excluded or self.avoided
        ):
            found.append(
                f"No {s} sites with a nonsingular covariance are all {self.distance:g} apart"
                f"{', and as far from every station' * bool(self.near_station)}."
            )
        return found


def _spacing_note(spacing: Spacing, unit: str) -> str:
    """A note on the minimum distance, with the number of pairs of sites that it rules out.

    That number helps the user to notice a distance in the wrong units. If there are too many pairs
    to write a row for each, the note warns instead that the first bound ignores the distance.
    """
    distance = f"{spacing.distance:g}{unit}"
    sites = np.arange(len(spacing.points))
    if not spacing.has_few_pairs(sites):
        return f"No two chosen sites may be closer than {distance}. The first bound ignores that."
    count = len(spacing.pairs(sites))
    return f"{count:,} pairs of sites are closer than {distance}, and cannot both be chosen."


def distinct_positions(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """The sorted positions in ``labels`` of the labels that a flag names, without repeats."""
    return sorted(set(listed_positions(flag, words, labels)))


def listed_positions(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """The position in ``labels`` of each label that a flag names, keeping order and repeats.

    ``words`` are the flag's arguments. A word that is not itself a label is split at its commas. An
    unknown label is an error.
    """
    words = [cells.clean(word) for word in words]
    names = list[str]()
    for word, place in zip(words, cells.match(words, labels), strict=True):
        names += (place is None and split_commas(word)) or [word]
    found = cells.match(names, labels)
    if None in found:
        name = names[found.index(None)]
        raise InvalidInputError(
            f"{flag}: there is no candidate {name!r}. {cells.suggest(name, labels)}"
        )
    return [place for place in found if place is not None]
