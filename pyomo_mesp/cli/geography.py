"""Reading the command's geographic files into one coordinate system, and the sites' columns.

That system is the one of the *anchor*: the stations if sites are being added, and otherwise the
candidates. A *column* has a number for each site, and comes from the sites' table or from a raster.
"""

import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.cli.arguments import OTHER_TABLE, REGION_FILE, Arguments
from pyomo_mesp.cli.reading_flags import prefix_flags, prefixed_errors, table_options
from pyomo_mesp.io.area import Area
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.rasters import raster_system, sample_raster
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import check_units
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class GeographyParams:
    """How far from the anchor a file may lie.

    Attributes:
        most_widths: A file is refused if the gap between the two bounding boxes is over this many
            times the longer of their diagonals.
    """

    most_widths = 5


def site_options(args: Arguments, prefix: str = "") -> dict[str, Any]:
    """The keywords of ``read_sites`` for the file whose flags have this prefix."""
    options = table_options(args, prefix) | args.given("geographic", "crs")
    return options | {"covariates": args.trend or ()}


def sites_file(args: Arguments, flag: str, **options: Any) -> tuple[Sites, list[str]]:
    """Read the file of ``--sites`` or ``--candidates``. Returns the sites and notes on them."""
    path = getattr(args, flag)
    with prefixed_errors(flag):
        found = read_sites(path, **site_options(args, f"{flag}_") | options)
    return found, [f"{path}: {prefix_flags(note, flag)}" for note in found.notes]


@contextmanager
def _without_advice_on_tables() -> Iterator[None]:
    """Replace an error's advice on reading a table, since a region has no flags for that."""
    try:
        yield
    except InvalidInputError as error:
        absent = "|".join(name for name in OTHER_TABLE if name not in REGION_FILE)
        sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        kept = [
            sentence for sentence in sentences if not re.search(rf"\(--(no-)?({absent})", sentence)
        ]
        if kept == sentences:
            raise
        advice = "Save the region as polygons, or as a plain table of its corners' coordinates."
        raise InvalidInputError(" ".join([*kept, advice])) from None


class Geography:
    """Reads further files in the anchor's coordinate system.

    Attributes:
        anchor: The sites whose system is used. If they are planar and name no system, they adopt
            the first that another file names.
        notes: The list to which sentences for the user are added.
    """

    def __init__(self, args: Arguments, anchor: Sites, notes: list[str]) -> None:
        self._args = args
        self.anchor = anchor
        self.notes = notes
        self._adopted_from: str | None = None
        for _, path in args.raster or ():
            self._agree(path, raster_system(path))

    def candidates(self) -> Sites:
        """Read ``--candidates``."""
        path = self._args.candidates
        found, notes = self._read_candidates()
        check_units(found)
        self._agree(path, found.system)
        converted = found.in_system(self.anchor.system)
        self.notes += notes + [f"{path}: {note}" for note in converted.notes[len(found.notes) :]]
        if not converted.has_coordinates_like(self.anchor):
            raise InvalidInputError(
                f"{path} has other coordinates than {self._args.sites}. Give both the same "
                "columns, in degrees or in the plane, or name the planar system with --crs."
            )
        self._check_near(path, converted)
        self._note_assumed(path, found.system)
        return converted

    def _read_candidates(self) -> tuple[Sites, list[str]]:
        """Read the candidates, and return them with the notes on them.

        ``--geographic`` is ignored for this file if both it and the anchor are known to be in
        degrees or in a named system, because it can then be converted.
        """
        if self._args.geographic is not None and (self.anchor.stated or self.anchor.geographic):
            with suppress(InvalidInputError):
                found, notes = sites_file(self._args, "candidates", geographic=None)
                if found.stated or found.geographic:
                    return found, notes
        return sites_file(self._args, "candidates")

    def _note_assumed(self, path: str, system: CoordinateSystem) -> None:
        """Say so if a planar file names no system, and is taken to be in the anchor's."""
        if self.anchor.stated and not (system.definition or system.degrees):
            self.notes.append(
                f"{path} names no coordinate system, so it is taken to be in "
                f"{self.anchor.system.title}. If it is not, name its own with --crs."
            )

    def area(self, flag: str, near: Iterable[Sites] | None = ()) -> Area | None:
        """Read the region of ``--within`` or ``--avoid``, if that flag was given.

        A far wider region that needs converting is cut down to the surroundings of the anchor and
        of the sites ``near``. If ``near`` is None, the whole region is kept.
        """
        args = self._args
        if (path := getattr(args, flag)) is None:
            return None
        if self.anchor.points.shape[1] != 2:
            raise InvalidInputError(f"--{flag} needs sites with two coordinates.")
        check_units(self.anchor)
        # A region that needs converting from an adopted system shows that the adoption is unsafe.
        like = CoordinateSystem(False) if self._adopted_from else self.anchor.system
        around = None if near is None else np.vstack([k.points for k in (self.anchor, *near)])
        with prefixed_errors(flag), _without_advice_on_tables():
            dialect = args.given(*REGION_FILE, prefix=f"{flag}_")
            area = Area.of(path, args.geographic, args.crs, like, around, **dialect)
        self._agree(path, area.system)
        self.notes += [f"{path}: {note}" for note in area.notes]
        self._check_near(path, replace(self.anchor, points=np.vstack(area.rings)))
        self._note_assumed(path, area.system)
        return area._replace(system=self.anchor.system, notes=[])

    def _agree(self, path: str, system: CoordinateSystem) -> None:
        """Let a planar anchor that names no system adopt that of the file ``path``, if planar.

        It is an error if the anchor has already adopted a different system from another file.
        """
        if self.anchor.geographic or system.degrees or not system.definition:
            return
        if self.anchor.stated is None:
            self.anchor = replace(self.anchor, stated=system)
            self._adopted_from = path
            note = (
                f"The sites name no coordinate system, so they are taken to be in that of {path}, "
                f"{system.title}. If they are not, name theirs with --crs."
            )
            self.notes += [note] * (note not in self.notes)
        elif self._adopted_from and system.differs_from(self.anchor.system):
            raise InvalidInputError(
                f"{self._adopted_from} is in {self.anchor.system.title} and {path} is in "
                f"{system.title}, but the sites name no coordinate system. Name it with --crs."
            )

    def _check_near(self, path: str, places: Sites) -> None:
        """Refuse the places of the file ``path`` if they are all far from the anchor.

        That usually means that the file has other units, or has its axes swapped. A gap that is
        wider than both, but too small to refuse, gets a note. Geographic places that span over 90
        degrees are never refused.
        """
        gap, width = places.gap_to(self.anchor)
        if gap <= width or (places.geographic and np.ptp(places.points, axis=0).max() > 90):
            return
        cause = f"{path} lies {gap:.3g}{' km' * places.geographic} from the sites"
        advice = "Check that both have the same coordinate system, and the same order of the axes."
        if gap > GeographyParams.most_widths * width:
            raise InvalidInputError(
                f"{cause}, too far for their readings to say anything. {advice}"
            )
        self.notes.append(f"{cause}. {advice}")

    def column(self, sites: Sites, name: Hashable, what: str) -> Array | None:
        """The sites' own column, with any gaps filled from the raster of that name.

        It is NaN where neither has a value, and None if neither exists. ``what`` names the sites.
        """
        own = sites.column(name)
        path = dict(self._args.raster or ()).get(name)
        if path is None or (own is not None and not np.isnan(own).any()):
            if path is not None:
                self.notes.append(f"The {what} have their own {name!r}, which is used for them.")
            return own
        placed = replace(sites, stated=sites.stated or self.anchor.stated)
        sampled = sample_raster(path, placed, crs.chosen(self._args.crs))
        self.notes.append(f"{path}: Took {name!r} from the pixel at each of the {what}.")
        return sampled if own is None else np.where(np.isnan(own), sampled, own)

    def with_columns(self, sites: Sites, names: Iterable[Hashable], what: str) -> Sites:
        """The sites with these columns among their ``values``. A column may have gaps."""
        values = {}
        for name in names:
            if (column := self.column(sites, name, what)) is None:
                advice = f"Give it as a raster, as in --raster {name}=FILE."
                own = f" They have {listing(sites.table.names, 20)}." if sites.table else ""
                raise InvalidInputError(f"The {what} have no column {name!r}.{own} {advice}")
            values[name] = column
        return replace(sites, values=sites.values | values)

    def weights(self, sites: Sites, what: str) -> Array:
        """The column of ``--weights``. Where a raster has no data, the weight is 0."""
        name = self._args.weights
        sites = self.with_columns(sites, [name], what)
        if name not in dict(self._args.raster or ()):
            return sites.numbers(name, what)
        if gaps := np.count_nonzero(np.isnan(sites.values[name])):
            self.notes.append(f"{name!r} has no data at {gaps:,} of the {what}, whose weight is 0.")
        return np.nan_to_num(sites.values[name])

    def noise(self, sites: Sites, what: str) -> Array | None:
        """The variance of each new sensor's own noise, if ``--noise`` was given."""
        noise = self._args.noise
        if isinstance(noise, str):
            return self.with_columns(sites, [noise], what).numbers(noise, what)
        return None if noise is None else np.full(len(sites.labels), noise)
