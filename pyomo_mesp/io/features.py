"""Sites as GeoJSON points."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.sites import Sites

# A file that names no system is in degrees. GDAL takes this one for a plane with no known place.
_PLANE = {"type": "name", "properties": {"name": 'LOCAL_CS["Planar coordinates"]'}}


def feature_collection(sites: Sites, properties: pd.DataFrame) -> dict[str, Any]:
    """``properties`` has a row for each site."""
    points = np.pad(sites.points, ((0, 0), (0, max(2 - sites.points.shape[1], 0))))
    if sites.geographic:
        points[:, 0] -= 360 * np.sign(points[:, 0]) * (np.abs(points[:, 0]) > 180)
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": row}
        for point, row in zip(points.tolist(), properties.to_dict("records"), strict=True)
    ]
    system = {} if sites.geographic else {"crs": _PLANE}
    return {"type": "FeatureCollection", **system, "features": features}
