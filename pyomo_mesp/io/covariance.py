"""Reading a covariance matrix from a file."""

from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.repair import could_be_estimate, nearest_covariance, undo_rounding
from pyomo_mesp.io.building import add_nugget, check_number
from pyomo_mesp.io.files import FilePath
from pyomo_mesp.io.formats import arrays, netcdf
from pyomo_mesp.io.formats.parquet import read_parquet
from pyomo_mesp.io.formats.sources import FEATURES, Dialect, refuse_features
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables import layout
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# Above this order, finding out whether a repair would work takes too long to do unasked.
_DIAGNOSED_ORDER = 4000


def read_covariance(
    path: FilePath,
    *,
    repair: bool = False,
    nearest: bool = False,
    nugget: float = 0.0,
    triangle: str | None = None,
    variable: str | None = None,
    member: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a covariance from text, a workbook, or an array or table format. It may be compressed.

    Labels in the file stay text. A file without labels gets 0..n-1. ``attrs["notes"]`` lists
    what was skipped, chosen or repaired. An error names any option that a file needs.

    :param repair: mend a matrix that is indefinite or asymmetric only through printed rounding.
    :param nearest: replace any indefinite matrix by the nearest covariance.
    :param nugget: a variance to add to every variable's, last of all.
    :param triangle: ``"lower"`` or ``"upper"``, for a triangle that is padded with zeros or
        written row by row as a flat stream.
    :param variable: the array to read from a ``.mat``, ``.npz`` or netCDF file.
    :param member: the file to read from a zip archive.
    :param sheet: the name of the worksheet to read.
    :param encoding: the encoding of text that has no byte-order mark.
    :param decimal: the decimal mark, ``"."`` or ``","``.
    """
    dialect = Dialect(encoding, decimal, sheet)
    if triangle not in (None, "lower", "upper"):
        raise InvalidInputError(f"triangle must be 'lower' or 'upper', not {triangle!r}.")
    nugget = check_number("nugget", nugget, zero=True)
    notes = list[str]()
    with opened(path, member, notes) as (file, kind):
        if kind in ("text", "xlsx", "parquet"):
            grid = _as_grid(file) if kind == "parquet" else dialect.read(file, kind)
            frame = layout.from_grid(grid, triangle)
            notes += grid.notes
            del grid
        elif kind in FEATURES:
            raise refuse_features(file, kind)
        elif kind == "netcdf":
            frame = netcdf.netcdf_matrix(file, variable)
        else:
            frame = _from_arrays(file, kind, variable, triangle, notes)
        matrix = _validated(frame, repair, nearest, notes)
    add_nugget(matrix, nugget, notes)
    result = pd.DataFrame(matrix, frame.index, frame.index, copy=False)
    result.attrs["notes"] = notes
    return result


def _as_grid(path: Path) -> Grid:
    """A Parquet table as cells, whose labels can then stand wherever they may in a text file."""
    frame = read_parquet(path, [])
    frame = frame if frame.index.equals(pd.RangeIndex(len(frame))) else frame.reset_index(names="")
    rows = chain([frame.columns], frame.itertuples(index=False))
    return Grid(((i, [str(cell) for cell in row]) for i, row in enumerate(rows)), None, ".")


def _from_arrays(
    path: Path, kind: str, name: str | None, triangle: str | None, notes: list[str]
) -> pd.DataFrame:
    shapes = arrays.shapes(path, kind)
    if name is None or kind in ("npy", "mtx"):
        square = [k for k, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
        # C is what the field calls it.
        choices = ["C"] if "C" in square else square or list(shapes)
        if len(square) > len(choices):
            notes.append(f"Read the variable 'C', among {listing(square)}.")
        cause = "The array to read is unclear"
    else:
        choices = [k for k in shapes if k == name]
        cause = f"No numeric array is called {name!r}"
    if not shapes:
        raise InvalidInputError("The file holds no numeric array. Save the matrix by itself.")
    if len(choices) != 1:
        choices = choices or list(shapes)
        raise InvalidInputError(
            f"{cause}. Choose among {listing(choices)}, as in {option('variable', choices[0])}."
        )
    values = layout.from_array(arrays.load(path, kind, choices[0], shapes[choices[0]]), triangle)
    labels = None
    if kind == "npz" and shapes.get("labels") == (len(values),):
        labels = arrays.load(path, kind, "labels", shapes["labels"]).astype(str).tolist()
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pd.DataFrame(native, labels, labels, copy=False)


def _mended(C: np.ndarray, cause: str, repair: bool, nearest: bool) -> tuple[np.ndarray, str]:
    """What was asked for, or else an error that advises only what would work on this matrix."""
    if nearest and (found := nearest_covariance(C)) is not None:
        return found
    if not (repair or nearest or len(C) <= _DIAGNOSED_ORDER):
        raise InvalidInputError(
            f"{cause} If printed rounding did that, pass repair=True (--repair)."
        )
    try:
        found = undo_rounding(C)
    except InvalidInputError as refusal:
        mend = "Check the entries."
        if could_be_estimate(C):
            mend = (
                "Estimating each pair from different rows can do that. To take the nearest "
                f"covariance, pass {option('nearest', True)}."
            )
        raise InvalidInputError(f"{cause} {refusal} {mend}") from None
    if not (repair or nearest):
        raise InvalidInputError(
            f"{cause} The rounding of its digits explains that: pass repair=True (--repair)."
        )
    return found


def _validated(frame: pd.DataFrame, repair: bool, nearest: bool, notes: list[str]) -> np.ndarray:
    try:
        matrix = Covariance(frame).matrix
    except InvalidInputError as error:
        # The validator's advice is for an array in hand. A file has better options.
        cause, mendable, _ = str(error).partition(" If ")
        if not mendable:
            raise
        try:
            mended, note = _mended(frame[frame.index].to_numpy(dtype=float), cause, repair, nearest)
        except InvalidInputError as refusal:
            raise refusal from None
        notes.append(note)
        return _validated(pd.DataFrame(mended, frame.index, frame.index), False, False, notes)
    matrix.flags.writeable = True
    # Single precision stays single, so that later checks allow for its rounding as this one did.
    dtype = frame.dtypes.iloc[0]
    return matrix.astype(dtype) if dtype.kind == "f" and dtype.itemsize < 8 else matrix
