"""What a column's name suggests. These words only add to what its values show."""

import re
import unicodedata
from collections.abc import Hashable

_TIMES = r"date|datum|fecha|date.?time|time|timestamp|year|month|week|day|doy|hour|minute"
_NAMELESS = r"|#|unnamed: \d+|\.\.\.1|rownames"
_INDEX = re.compile(rf"{_NAMELESS}|index|id|row|record|obs|observation|sample|{_TIMES}")
_COUNT = re.compile(
    r"(row|line|obs|rec|record|sample|time|day)?(n[or]?|num|number|id|index|step)|[it]|idx|seq|rec"
)
# The parts of a date, by their letters in strftime.
_PARTS = {
    "Y": "year|yr|yyyy|yy", "m": "month|mon?", "d": "day|dy|dd", "j": "doy|yday",
    "H": "hour|hr|hh", "M": "minute", "S": "second",
}  # fmt: skip
_KINDS = {
    "parameter", "param", "pollutant", "element", "variable", "species", "analyte", "quantity",
    "characteristic", "datatype", "unit", "units",
}  # fmt: skip
_BESIDE_KINDS = {"name", "code", "id", "of", "measure", "measurement", "result", "air"}
_QUANTITIES = re.compile(
    r"values?|t(mean|max|min|avg)|temp(erature)?|rain(fall)?|precip(itation)?|prcp|humidity|"
    r"pressure|wind|flow|discharge|level|pm|ozone|dioxide|mean|max|min|average|returns"
)
_NOTES = re.compile(
    r"notes?|comments?|remarks?|description|bemerkung(en)?|kommentar|notiz|remarques?|"
    r"commentaires?|notas?|comentarios?|observaciones"
)
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|(max|min)(imum)?|"
    r"std|st(d[. ]?)?dev"
)
_LABEL_WORDS = {"site", "station", "stations", "label", "name", "id", "code", "sensor", "location"}
# A word of a column's name, as in "Latitude (deg)" or "utm_x", and the axis that it means.
AXES = {
    **dict.fromkeys(["lon", "long", "lng", "longitude", "longitud", "laenge", "lange"], "lon"),
    **dict.fromkeys(["lat", "latitude", "latitud", "breite"], "lat"),
    **dict.fromkeys(["x", "east", "easting"], "x"),
    **dict.fromkeys(["y", "north", "northing"], "y"),
    "z": "z",
}
_BESIDE_AXES = _LABEL_WORDS | {"deg", "degrees", "dec", "va", "utm", "m", "n", "e", "wgs", "coord"}


def words(name: Hashable) -> list[str]:
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", str(name)))
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def is_index_name(name: Hashable) -> bool:
    """Whether a column of this name counts or dates the rows."""
    return bool(_INDEX.fullmatch(str(name).lower()))


def names_count(name: Hashable) -> bool:
    """Whether the name, or a mere position, suits a column that goes 1, 2, 3."""
    return isinstance(name, int) or bool(_COUNT.fullmatch(re.sub(r"[\W_]", "", str(name).lower())))


def names_edits(name: Hashable) -> bool:
    """Whether a column of dates says when the record was made, and not when it was measured."""
    return bool({"change", "changed", "modified", "updated", "inserted"} & {*words(name)})


def is_nameless(name: Hashable) -> bool:
    """Whether it is what pandas or R write above their row labels."""
    return bool(re.fullmatch(_NAMELESS, str(name).lower()))


def date_part(name: Hashable) -> str:
    """The letter of the part of a date that the name means, if any."""
    return next((k for k, names in _PARTS.items() if re.fullmatch(names, str(name).lower())), "")


def names_kinds(name: Hashable) -> bool:
    """Whether a column of this name says what was measured, as "Parameter Name" does."""
    found = set(words(name)) - _BESIDE_KINDS
    return bool(found) and found <= _KINDS


def names_region(name: Hashable) -> bool:
    """Whether a column of this name says where sites lie, as "County Code" does."""
    found = set(words(name)) - {"name", "code", "id", "fips"}
    return len(found) == 1 and found <= {"country", "state", "province", "county", "district"}


def names_quantity(name: Hashable) -> bool:
    """Whether a column of this name is something measured, rather than a station."""
    return any(_QUANTITIES.fullmatch(word) for word in words(name))


def names_notes(name: Hashable) -> bool:
    return bool(_NOTES.fullmatch(" ".join(words(name))))


def is_time_name(name: Hashable) -> bool:
    return bool(re.fullmatch(_TIMES, str(name).lower()))


def names_instants(name: Hashable) -> bool:
    """A time name that no station would have, unlike DAY."""
    return is_time_name(name) and not date_part(name) and str(name).lower() != "week"


def is_summary_name(name: Hashable) -> bool:
    """Whether a row or column of this name is computed from the others."""
    return bool(_SUMMARY.fullmatch(str(name).lower().rstrip(":.")))


def names_labels(name: Hashable) -> bool:
    """True of "Station ID", and not of "site cost"."""
    found = set(words(name)) - {"no", "num", "number"}
    return bool(found) and found <= _LABEL_WORDS


def names_stations(name: Hashable) -> bool:
    """``names_labels`` among readings, where "Station 7" and "sensor_a" are stations themselves."""
    return names_labels(name) and bool(re.fullmatch(r"[A-Za-z\s_.#-]+", str(name)))


def axis_name(name: Hashable) -> str | None:
    """The axis that the whole name means. None for "Long Beach" or "x1"."""
    rest = [word for word in words(name) if word not in _BESIDE_AXES]
    numbered = re.search(r"\d", str(name)) and "wgs" not in str(name).lower()
    return AXES.get(rest[0]) if len(rest) == 1 and not numbered else None
