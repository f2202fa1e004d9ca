"""Reading a covariance matrix from a file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import arrays, layout
from pyomo_mesp.io.files import FilePath, identify, listing, option, reading
from pyomo_mesp.io.repair import undo_rounding
from pyomo_mesp.io.table import Dialect
from pyomo_mesp.problem.covariance import Covariance

# Above this order, finding out whether a repair would work takes too long to do unasked.
_DIAGNOSED_ORDER = 4000


def read_covariance(
    path: FilePath,
    *,
    repair: bool = False,
    triangle: str | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a covariance from text, ``.xlsx``, ``.mat``, ``.npy``, ``.npz`` or Matrix Market.

    Labels in the file stay text. A file without labels gets 0..n-1. ``attrs["notes"]`` lists
    what was skipped, chosen or repaired. An error names any option that a file needs.

    :param repair: mend a matrix that is indefinite or asymmetric only through printed rounding.
    :param triangle: ``"lower"`` or ``"upper"``, for a triangle that is padded with zeros or
        written row by row as a flat stream.
    :param variable: the array to read from a ``.mat`` or ``.npz`` file.
    :param sheet: the name of the worksheet to read.
    :param encoding: the encoding of text that has no byte-order mark.
    :param decimal: the decimal mark, ``"."`` or ``","``.
    """
    dialect = Dialect(encoding, decimal, sheet)
    if triangle not in (None, "lower", "upper"):
        raise InvalidInputError(f"triangle must be 'lower' or 'upper', not {triangle!r}.")
    with reading(path) as file:
        if (kind := identify(file)) in ("text", "xlsx"):
            grid = dialect.read(file, kind)
            frame, notes = layout.from_grid(grid, triangle), grid.notes
            del grid
        else:
            frame, notes = _from_arrays(file, kind, variable, triangle)
        matrix = _validated(frame, repair, notes)
    result = pd.DataFrame(matrix, frame.index, frame.columns, copy=False)
    result.attrs["notes"] = notes
    return result


def _from_arrays(
    path: Path, kind: str, name: str | None, triangle: str | None
) -> tuple[pd.DataFrame, list[str]]:
    shapes, notes = arrays.shapes(path, kind), []
    if name is None or kind in ("npy", "mtx"):
        square = [k for k, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
        # C is what the field calls it.
        choices = ["C"] if "C" in square else square or list(shapes)
        if len(square) > len(choices):
            notes.append(f"Read the variable 'C', among {listing(square)}.")
        cause = "The array to read is unclear"
    else:
        choices, cause = [k for k in shapes if k == name], f"No numeric array is called {name!r}"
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
    return pd.DataFrame(native, labels, labels, copy=False), notes


def _validated(frame: pd.DataFrame, repair: bool, notes: list[str]) -> np.ndarray:
    try:
        matrix = Covariance(frame).matrix
    except InvalidInputError as error:
        # The validator's advice is a guess. Here the digits can tell whether it is right.
        cause, guess, _ = str(error).partition(" If ")
        if not guess or not (repair or len(frame) <= _DIAGNOSED_ORDER):
            raise
        try:
            mended, note = undo_rounding(frame.to_numpy(dtype=float))
        except InvalidInputError as refusal:
            raise InvalidInputError(f"{cause} {refusal}") from None
        if not repair:
            raise InvalidInputError(
                f"{cause} The rounding of its printed digits explains that: pass repair=True "
                "(--repair)."
            ) from None
        notes.append(note)
        return _validated(pd.DataFrame(mended, frame.index, frame.columns), False, notes)
    matrix.flags.writeable = True
    # Single precision stays single, so that later checks allow for its rounding as this one did.
    dtype = frame.dtypes.iloc[0]
    return matrix.astype(dtype) if dtype.kind == "f" and dtype.itemsize < 8 else matrix
