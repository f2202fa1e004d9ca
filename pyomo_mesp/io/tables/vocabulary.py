"""Tests of what a column's name suggests, such as a time, a station's label or a coordinate.

A name is only a hint. Callers combine it with the evidence of the column's values.
"""

import re
from collections.abc import Hashable

from pyomo_mesp.io.cells import without_accents

_TIMES = r"date|datum|fecha|date.?time|time|timestamp|year|month|week|day|doy|hour|minute"
_NAMELESS = r"|#|unnamed: \d+|\.\.\.1|rownames"
_INDEX = re.compile(rf"{_NAMELESS}|index|id|row|record|obs|observation|sample|{_TIMES}")
_COUNT = re.compile(
    r"(row|line|obs|rec|record|sample|time|day)?(n[or]?|num|number|id|index|step)|[it]|idx|seq|rec"
)
# The names for each part of a date, keyed by that part's letter in strftime.
_PARTS = {
    "Y": "year|yr|yyyy|yy", "m": "month|mon?", "d": "day|dy|dd", "j": "doy|yday|jd|jday",
    "H": "hour|hr|hh", "M": "minute", "S": "second",
}  # fmt: skip
# Words for a column that says what was measured.
_KINDS = {
    "parameter", "param", "pollutant", "element", "variable", "species", "analyte", "quantity",
    "characteristic", "datatype", "unit", "units",
}  # fmt: skip
# Words that may accompany those, as in "Parameter Name".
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
# Maps a word in a column's name, as in "Latitude (deg)" or "utm_x", to the axis that it means.
AXES = {
    **dict.fromkeys(["lon", "long", "lng", "longitude", "longitud", "laenge", "lange"], "lon"),
    **dict.fromkeys(["lat", "latitude", "latitud", "breite"], "lat"),
    **dict.fromkeys(["x", "east", "easting"], "x"),
    **dict.fromkeys(["y", "north", "northing"], "y"),
    "z": "z",
}
# Words that may accompany an axis in a name without changing its meaning.
_BESIDE_AXES = _LABEL_WORDS | {"deg", "degrees", "dec", "va", "utm", "m", "n", "e", "wgs", "coord"}


def words(name: Hashable) -> list[str]:
    """The words of a name, in lower case and without accents or digits. camelCase is split too."""
    plain = without_accents(str(name))
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def is_index_name(name: Hashable) -> bool:
    """Whether the name suggests a column that numbers or dates the rows. An empty name does."""
    return bool(_INDEX.fullmatch(str(name).lower()))


def names_count(name: Hashable) -> bool:
    """Whether the name suits a column that counts 1, 2, 3, ..., as "row_no" does.

    An integer name does too, because it is only the position of a column without a header.
    """
    return isinstance(name, int) or bool(_COUNT.fullmatch(re.sub(r"[\W_]", "", str(name).lower())))


def names_edits(name: Hashable) -> bool:
    """Whether the name suggests the date on which a record was edited, not that of a reading."""
    return bool({"change", "changed", "modified", "updated", "inserted"} & {*words(name)})


def is_nameless(name: Hashable) -> bool:
    """Whether the name is empty, or is a placeholder that pandas or R gives to the row labels."""
    return bool(re.fullmatch(_NAMELESS, str(name).lower()))


def date_part(name: Hashable) -> str:
    """The strftime letter of the part of a date that the name means, such as "Y", or else ""."""
    return next((k for k, names in _PARTS.items() if re.fullmatch(names, str(name).lower())), "")


def names_part_of_time(name: Hashable) -> bool:
    """Whether the name means a part of a date or of a time of day, as "hh" and "quarter" do."""
    return bool(date_part(name)) or str(name).lower() in ("quarter", "qtr", "q", "week", "wk")


def names_kinds(name: Hashable) -> bool:
    """Whether a column of this name says what was measured, as "Parameter Name" does."""
    found = set(words(name)) - _BESIDE_KINDS
    return bool(found) and found <= _KINDS


def names_region(name: Hashable) -> bool:
    """Whether a column of this name says where sites lie, as "County Code" does."""
    found = set(words(name)) - {"name", "code", "id", "fips"}
    return len(found) == 1 and found <= {"country", "state", "province", "county", "district"}


def names_quantity(name: Hashable) -> bool:
    """Whether any word of the name is a measured quantity, such as "rain", or is like "mean"."""
    return any(_QUANTITIES.fullmatch(word) for word in words(name))


def names_notes(name: Hashable) -> bool:
    """Whether the name suggests a column of free-text comments."""
    return bool(_NOTES.fullmatch(" ".join(words(name))))


def is_time_name(name: Hashable) -> bool:
    return bool(re.fullmatch(_TIMES, str(name).lower()))


def names_instants(name: Hashable) -> bool:
    """Whether the name means a time and could not be a station's.

    It is true of "date" and "timestamp". It is false of the parts of a date, because a name such as
    DAY could be a station's code.
    """
    return is_time_name(name) and not date_part(name) and str(name).lower() != "week"


def is_summary_name(name: Hashable) -> bool:
    """Whether the name, such as "total" or "mean", suggests a summary of other rows or columns."""
    return bool(_SUMMARY.fullmatch(str(name).lower().rstrip(":.")))


def names_labels(name: Hashable) -> bool:
    """Whether the name suggests site labels. "Station ID" does, and "site cost" does not."""
    found = set(words(name)) - {"no", "num", "number"}
    return bool(found) and found <= _LABEL_WORDS


def names_stations(name: Hashable) -> bool:
    """Whether the name suggests a column of site labels, in a table of readings.

    Unlike ``names_labels``, it allows only ASCII letters, spaces and the signs _ . # -, because a
    column such as "Station 7" holds the readings of one station.
    """
    return names_labels(name) and bool(re.fullmatch(r"[A-Za-z\s_.#-]+", str(name)))


def axis_name(name: Hashable) -> str | None:
    """The axis that the whole name means: "lon", "lat", "x", "y" or "z".

    Returns None for any other name, including "Long Beach" and "x1".
    """
    rest = [word for word in words(name) if word not in _BESIDE_AXES]
    numbered = re.search(r"\d", str(name)) and "wgs" not in str(name).lower()
    return AXES.get(rest[0]) if len(rest) == 1 and not numbered else None
