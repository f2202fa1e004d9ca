"""Converting sites to GeoJSON point features, for output."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.sites import Sites

# GeoJSON without a coordinate system is read as degrees. So planar coordinates are marked with this
# system, which GDAL reads as a plane with no known position on the Earth.
_PLANE = {"type": "name", "properties": {"name": 'LOCAL_CS["Planar coordinates"]'}}


def feature_collection(sites: Sites, properties: pd.DataFrame) -> dict[str, Any]:
    """A GeoJSON FeatureCollection with a point for each site.

    ``properties`` has a row for each site, which becomes that point's properties. Longitudes are
    wrapped into the range from -180 to 180.
    """
    points = np.pad(sites.points, ((0, 0), (0, max(2 - sites.points.shape[1], 0))))
    if sites.geographic:
        points[:, 0] -= 360 * np.sign(points[:, 0]) * (np.abs(points[:, 0]) > 180)
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": row}
        for point, row in zip(points.tolist(), properties.to_dict("records"), strict=True)
    ]
    system = {} if sites.geographic else {"crs": _PLANE}
    return {"type": "FeatureCollection", **system, "features": features}
