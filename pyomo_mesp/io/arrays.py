"""NumPy, MATLAB and Matrix Market files. Shapes are read and checked before any numbers."""

from __future__ import annotations

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.files import check_shape, listing, parsing

Shape = tuple[int, ...]
_FORMATS = {"npy": ".npy file", "npz": ".npz file", "mat": ".mat file", "mtx": "Matrix Market file"}
_MATLAB_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")
# The name of the one array in a format that has no names.
_ONLY = "array"


def shapes(path: Path, kind: str) -> dict[str, Shape]:
    """The name and shape of each array that can be loaded."""
    with parsing(_FORMATS[kind]):
        if kind == "mat":
            found = scipy.io.whosmat(str(path), appendmat=False)
            return {name: shape for name, shape, of in found if _MATLAB_NUMBERS.fullmatch(of)}
        if kind == "mtx":
            return {_ONLY: scipy.io.mminfo(path)[:2]}
        if kind == "npy":
            with path.open("rb") as file:
                return {_ONLY: _npy_shape(file, path.stat().st_size)}
        with zipfile.ZipFile(path) as archive:
            members = {
                item.filename[:-4]: _npy_shape(archive.open(item), item.file_size)
                for item in archive.infolist()
                if item.filename.endswith(".npy")
            }
        if {"format", "data"} <= members.keys() and members.get("shape") == (2,):
            with np.load(path, allow_pickle=False) as sparse:
                return {_ONLY: tuple(sparse["shape"].tolist())}
        return members


def load(path: Path, kind: str, name: str, shape: Shape) -> np.ndarray:
    """One array of those that :func:`shapes` lists, dense."""
    check_shape(*(shape if len(shape) == 2 and min(shape) > 1 else (math.prod(shape), 1)))
    with parsing(_FORMATS[kind]):
        values: Any
        if kind == "mat":
            values = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
        elif kind == "mtx":
            values = _matrix_market(path)
        elif kind == "npy":
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            with np.load(path, allow_pickle=False) as archive:
                values = archive[name] if name in archive.files else scipy.sparse.load_npz(path)
        if hasattr(values, "check_format"):
            # Compiled code trusts the indices, and a damaged one would crash it.
            values.check_format()
        return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


def read_only_array(path: Path, kind: str) -> np.ndarray:
    """The one table in a file."""
    found = {k: v for k, v in shapes(path, kind).items() if len(v) == 2 and min(v) > 1}
    if len(found) != 1:
        raise InvalidInputError(
            f"Expected one two-way array, but found {listing(found) or 'none'}. Save it alone."
        )
    return load(path, kind, *found.popitem())


def _npy_shape(file: IO[bytes], size: int) -> Shape:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InvalidInputError(
            "The file holds pickled objects, which can run code. Save numbers as dtype float, "
            "and labels as dtype str."
        )
    if len(shape) == 2:
        check_shape(1, min(shape))
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"too short for the shape {shape}")
    return shape


def _matrix_market(path: Path) -> Any:
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(path)
    if field == "pattern":
        raise InvalidInputError("This Matrix Market file has a pattern, and no values.")
    if entries > min(rows * columns, 2 * path.stat().st_size):
        raise ValueError(f"it cannot hold the {entries:,} entries that it declares")
    # SciPy stops at the first character that it does not expect, and so reads 1,5 as 1.
    stray = re.compile(rb"[^-+\d\s]" if field == "integer" else rb"[^-+.\deE\s]")
    with path.open("rb") as file:
        for i, line in enumerate(file, 1):
            if not line.startswith(b"%") and stray.search(line):
                raise InvalidInputError(f"Line {i} is not plain {field} numbers. Correct it.")
    matrix = scipy.io.mmread(path)
    if layout == "coordinate" and matrix.tocsr().nnz < matrix.nnz:
        raise InvalidInputError(
            "An entry is listed twice. A symmetric Matrix Market file lists one triangle only."
        )
    return matrix
