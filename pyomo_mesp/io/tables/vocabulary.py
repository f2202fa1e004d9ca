"""What a column's name suggests. These words only add to what its values show."""

import re
from collections.abc import Hashable

_TIMES = r"date|datum|fecha|date.?time|time|timestamp|year|month|week|day|doy|hour|minute"
_INDEX = re.compile(
    rf"|#|unnamed: \d+|\.\.\.1|index|id|row|obs|observation|sample|rownames|{_TIMES}"
)
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|(max|min)(imum)?|"
    r"std|st(d[. ]?)?dev"
)
_LABEL_WORDS = {"site", "station", "label", "name", "id", "code", "sensor", "location"}
# A word of a column's name, as in "Latitude (deg)" or "utm_x", and the axis that it means.
AXES = {
    **dict.fromkeys(["lon", "long", "lng", "longitude"], "lon"),
    **dict.fromkeys(["lat", "latitude"], "lat"),
    **dict.fromkeys(["x", "east", "easting"], "x"),
    **dict.fromkeys(["y", "north", "northing"], "y"),
    "z": "z",
}
_BESIDE_AXES = _LABEL_WORDS | {"deg", "degrees", "dec", "va", "utm", "m", "n", "e", "wgs", "coord"}


def words(name: Hashable) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def is_index_name(name: Hashable) -> bool:
    """Whether a column of this name counts or dates the rows."""
    return bool(_INDEX.fullmatch(str(name).lower()))


def is_time_name(name: Hashable) -> bool:
    return bool(re.fullmatch(_TIMES, str(name).lower()))


def is_summary_name(name: Hashable) -> bool:
    """Whether a row or column of this name is computed from the others."""
    return bool(_SUMMARY.fullmatch(str(name).lower().rstrip(":.")))


def names_labels(name: Hashable) -> bool:
    """True of "Station ID", and not of "site cost"."""
    found = set(words(name)) - {"no", "number"}
    return bool(found) and found <= _LABEL_WORDS


def names_stations(name: Hashable) -> bool:
    """``names_labels`` among readings, where "Station 7" and "sensor_a" are stations themselves."""
    return names_labels(name) and bool(re.fullmatch(r"[A-Za-z\s_.#-]+", str(name)))


def axis_name(name: Hashable) -> str | None:
    """The axis that the whole name means. None for "Long Beach" or "x1"."""
    rest = [word for word in words(name) if word not in _BESIDE_AXES]
    numbered = re.search(r"\d", str(name)) and "wgs" not in str(name).lower()
    return AXES.get(rest[0]) if len(rest) == 1 and not numbered else None
