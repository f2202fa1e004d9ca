"""Reading a covariance matrix from a file, and repairing it if the user asks.

A file's ``kind`` is its format, such as "text" or "npz". ``notes`` is a list of sentences that tell
the user what was done, and the helpers here append to it.
"""

from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.repair import could_be_estimate, nearest_covariance, undo_rounding
from pyomo_mesp.io.building import add_nugget, check_number
from pyomo_mesp.io.files import FilePath
from pyomo_mesp.io.formats import arrays, geometries, netcdf
from pyomo_mesp.io.formats.parquet import read_parquet
from pyomo_mesp.io.formats.sources import Dialect, refuse_features
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables import layout
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class CovarianceFileParams:
    """The effort that goes into explaining an invalid matrix.

    Attributes:
        max_diagnosed_order: Up to this order, a repair is tried even if the user did not ask for
            one, so that the error can say whether it would work. On larger matrices that takes too
            long.
    """

    max_diagnosed_order = 4000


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
    """Read a covariance matrix from a file.

    The file may be text, an Excel workbook, or in NumPy, MATLAB, Matrix Market, Parquet or netCDF
    format, and it may be compressed. If it cannot be read without one of the options, the error
    names that option.

    Args:
        path: The file's path.
        repair: Whether to repair a matrix that is indefinite or asymmetric only because its entries
            were rounded when they were printed.
        nearest: Whether to replace a symmetric matrix that is indefinite, for whatever reason, by
            the nearest covariance matrix. Both repairs are limited to order 10,000.
        nugget: A variance of independent noise, which is added to the diagonal after any repair.
        triangle: ``"lower"`` or ``"upper"``, if the file holds only that triangle, either padded
            with zeros or written row by row as one flat list.
        variable: The array to read from a ``.mat``, ``.npz`` or netCDF file.
        member: The file to read from a zip archive.
        sheet: The name of the worksheet to read.
        encoding: The encoding of text that has no byte-order mark.
        decimal: The decimal mark, ``"."`` or ``","``.

    Returns:
        A DataFrame. Labels from the file are kept as text, and a file without labels gets 0 to n -
        1. ``attrs["notes"]`` lists what was skipped, chosen or repaired.
    """
    dialect = Dialect(encoding, decimal, sheet, variable=variable)
    if triangle not in (None, "lower", "upper"):
        raise InvalidInputError(f"triangle must be 'lower' or 'upper', not {triangle!r}.")
    nugget = check_number("nugget", nugget, zero=True)
    notes = list[str]()
    with opened(path, member, notes) as (file, kind):
        notes += dialect.notes_on_idle_options(kind)
        if kind in ("text", "xlsx", "parquet"):
            grid = _parquet_as_grid(file) if kind == "parquet" else dialect.read(file, kind)
            frame = layout.from_grid(grid, triangle)
            notes += grid.notes
            del grid
        elif kind in geometries.KINDS:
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


def _parquet_as_grid(path: Path) -> Grid:
    """Convert a Parquet table to text cells, so that its labels are found as in a text file."""
    frame = read_parquet(path, [])
    frame = frame if frame.index.equals(pd.RangeIndex(len(frame))) else frame.reset_index(names="")
    rows = chain([frame.columns], frame.itertuples(index=False))
    return Grid(((i, [str(cell) for cell in row]) for i, row in enumerate(rows)), None, ".")


def _from_arrays(
    path: Path, kind: str, name: str | None, triangle: str | None, notes: list[str]
) -> pd.DataFrame:
    """Read the matrix from a NumPy, MATLAB or Matrix Market file.

    If ``name`` does not choose the array, it is the square one called C, or else the only square
    one, or else the only one. In an ``.npz`` file, an array called "labels" gives the labels.
    """
    shapes = arrays.shapes(path, kind)
    if name is None or kind in ("npy", "mtx"):
        square = [k for k, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
        # C is the usual name of the covariance in the literature on maximum-entropy sampling.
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


def _repaired(C: np.ndarray, cause: str, repair: bool, nearest: bool) -> tuple[np.ndarray, str]:
    """Repair an invalid matrix as the user asked. Return the new matrix and a note on the repair.

    If no repair was asked for, or the repair fails, raise an error that begins with ``cause``, the
    reason why C is invalid. Unless C is too large to test, the error suggests only an option that
    suits this matrix.
    """
    if nearest and (found := nearest_covariance(C)) is not None:
        return found
    if not (repair or nearest or len(C) <= CovarianceFileParams.max_diagnosed_order):
        raise InvalidInputError(
            f"{cause} If printed rounding did that, pass repair=True (--repair)."
        )
    try:
        found = undo_rounding(C)
    except InvalidInputError as refusal:
        advice = "Check the entries."
        if could_be_estimate(C):
            advice = (
                "Estimating each pair from different rows can do that. To take the nearest "
                f"covariance, pass {option('nearest', True)}."
            )
        raise InvalidInputError(f"{cause} {refusal} {advice}") from None
    if not (repair or nearest):
        raise InvalidInputError(
            f"{cause} The rounding of its digits explains that: pass repair=True (--repair)."
        )
    return found


def _validated(frame: pd.DataFrame, repair: bool, nearest: bool, notes: list[str]) -> np.ndarray:
    """Return the frame as a checked and writable matrix, repairing it if the user allows."""
    try:
        matrix = Covariance(frame).matrix
    except InvalidInputError as error:
        # If the fault can be repaired, the message ends with advice that starts with " If ". That
        # advice is for an array, so replace it with advice about this reader's options.
        cause, repairable, _ = str(error).partition(" If ")
        if not repairable:
            raise
        try:
            repaired, note = _repaired(
                frame[frame.index].to_numpy(dtype=float), cause, repair, nearest
            )
        except InvalidInputError as refusal:
            raise refusal from None
        notes.append(note)
        return _validated(pd.DataFrame(repaired, frame.index, frame.index), False, False, notes)
    matrix.flags.writeable = True
    # Single precision stays single, so that later checks allow for its rounding as this one did.
    dtype = frame.dtypes.iloc[0]
    return matrix.astype(dtype) if dtype.kind == "f" and dtype.itemsize < 8 else matrix
