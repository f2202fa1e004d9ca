"""GeoJSON points as a table of sites. Other JSON has no one layout, and is refused."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.files import parsing
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table

# WGS 84 and the systems in degrees that lie within a few metres of it.
_DEGREES = re.compile(r"CRS:?84|CRS83|\b(4326|4258|4269|4283|4979)$", re.IGNORECASE)


def features(path: Path) -> tuple[list[Any], Any]:
    """The features of a GeoJSON file, and its coordinate system if it names one."""
    data = path.read_bytes()
    with parsing("JSON file"):
        try:
            found = json.loads(data)
        except json.JSONDecodeError:
            # A record on each line.
            found = [json.loads(line) for line in data.splitlines() if line.strip()]
    items = found.get("features", [found]) if isinstance(found, dict) else found
    if not (
        isinstance(items, list)
        and items
        and all(isinstance(item, dict) and item.get("type") == "Feature" for item in items)
    ):
        raise InvalidInputError("This is JSON, but not GeoJSON features. Save the table as CSV.")
    return items, found.get("crs") if isinstance(found, dict) else None


def sites_table(path: Path) -> Table:
    items, system = features(path)
    with parsing("GeoJSON file"):
        points, rows = [], []
        for k, item in enumerate(items, 1):
            geometry = item.get("geometry") or {"type": "feature with no geometry"}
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
        degrees = system is None or bool(_DEGREES.search(system["properties"]["name"]))
    # Labels from a file are text.
    frame = pd.DataFrame([{k: str(v) for k, v in row.items() if v is not None} for row in rows])
    axes = pd.DataFrame(points, columns=["longitude", "latitude"] if degrees else ["x", "y"])
    table = Table.of_frame(pd.concat([frame.reindex(axes.index), axes], axis=1), Codes())
    table.axes = [frame.shape[1], frame.shape[1] + 1], degrees
    table.place = lambda i, _: f"Feature {i + 1}"
    return table
