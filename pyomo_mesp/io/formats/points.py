"""Building a table of sites from the point features of a GeoJSON or GIS file."""

import pandas as pd

from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Axes, Table
from pyomo_mesp.support.arrays import Array


def points_table(fields: pd.DataFrame, points: Array, system: CoordinateSystem) -> Table:
    """A table with a row for each feature: its ``fields``, and then its two coordinates.

    The table records which columns are the coordinates, and its errors say "Feature 3" for row 3.
    """
    axes = pd.DataFrame(points * system.scale, columns=system.names)
    table = Table.of_frame(pd.concat([fields.reindex(axes.index), axes], axis=1), Codes())
    table.axes = Axes([fields.shape[1], fields.shape[1] + 1], system.degrees, system.about)
    table.place = lambda i, _: f"Feature {i + 1}"
    return table
