"""Reading GeoJSON points as a table of sites. Other JSON has no standard layout, and is refused."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import parsing
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.formats.points import points_table
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.errors import InvalidInputError


def features(path: Path) -> tuple[list[Any], Any]:
    """The list of a GeoJSON file's features, and its ``crs`` member or None if it has none."""
    data = path.read_bytes()
    with parsing("JSON file"):
        try:
            found = json.loads(data)
        except json.JSONDecodeError:
            # The file may have a separate JSON record on each line.
            found = [json.loads(line) for line in data.splitlines() if line.strip()]
    items = found.get("features", [found]) if isinstance(found, dict) else found
    if not (
        isinstance(items, list)
        and items
        and all(isinstance(item, dict) and item.get("type") == "Feature" for item in items)
    ):
        raise InvalidInputError("This is JSON, but not GeoJSON features. Save the table as CSV.")
    return items, found.get("crs") if isinstance(found, dict) else None


def system_of(member: Any) -> crs.CoordinateSystem:
    """The coordinate system that a ``crs`` member names. None means longitude and latitude."""
    if member is None:
        return crs.CoordinateSystem(True)
    about = member.get("properties") or {} if isinstance(member, dict) else {"name": member}
    code = f"EPSG:{about['code']}" if "code" in about else about.get("href", "")
    return crs.system(str(about.get("name", code)))


def sites_table(path: Path) -> Table:
    """A table with a row for each point feature: its properties, and then its coordinates."""
    items, member = features(path)
    with parsing("GeoJSON file"):
        points = []
        rows = []
        for k, item in enumerate(items, 1):
            geometry = item.get("geometry") or {"type": "Point", "coordinates": [np.nan, np.nan]}
            point: Any = geometry.get("coordinates")
            if geometry["type"] == "MultiPoint" and len(point) == 1:
                point = point[0]
            elif geometry["type"] != "Point":
                raise InvalidInputError(
                    f"Feature {k} is a {geometry['type']}. Sites must be points."
                )
            points.append([float(point[0]), float(point[1])])
            rows.append({**(item.get("properties") or {})})
            if "id" in item:
                rows[-1].setdefault("id", item["id"])
        system = system_of(member)
    # Any property may be the sites' labels, and labels from a file are always text.
    frame = pd.DataFrame([{k: str(v) for k, v in row.items() if v is not None} for row in rows])
    return points_table(frame, np.array(points), system)
