"""Reading arrays from NumPy, MATLAB and Matrix Market files.

A file's ``kind`` is "npy", "npz", "mat" or "mtx". Shapes are read from the headers and checked
before any values are loaded.
"""

import io
import math
import re
import zipfile
from itertools import permutations
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from pyomo_mesp.io.files import check_order, check_shape, parsing
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

Shape = tuple[int, ...]
_FORMATS = {"npy": ".npy file", "npz": ".npz file", "mat": ".mat file", "mtx": "Matrix Market file"}
_MATLAB_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")
# Names which suggest that an array holds the coordinates of sites.
_COORDINATES = re.compile(r"xyz?|coord(inate)?s?|points|sites|nodes|pos(itions)?", re.IGNORECASE)
# The name of the one array in a format that has no names.
_UNNAMED_ARRAY = "array"


def shapes(path: Path, kind: str) -> dict[str, Shape]:
    """The name and shape of each array that can be loaded."""
    with parsing(_FORMATS[kind]):
        if kind == "mat":
            found = scipy.io.whosmat(str(path), appendmat=False)
            return {name: shape for name, shape, of in found if _MATLAB_NUMBERS.fullmatch(of)}
        if kind == "mtx":
            return {_UNNAMED_ARRAY: scipy.io.mminfo(io.BytesIO(_plain_text(path, 2**20)))[:2]}
        if kind == "npy":
            with path.open("rb") as file:
                return {_UNNAMED_ARRAY: _npy_shape(file, path.stat().st_size)}
        with zipfile.ZipFile(path) as archive:
            members = {}
            for item in archive.infolist():
                if item.filename.endswith(".npy"):
                    with archive.open(item) as member:
                        members[item.filename[:-4]] = _npy_shape(member, item.file_size)
        # These members mean that the archive is one matrix saved by scipy.sparse.save_npz.
        if {"format", "data"} <= members.keys() and members.get("shape") == (2,):
            with np.load(path, allow_pickle=False) as sparse:
                return {_UNNAMED_ARRAY: tuple(sparse["shape"].tolist())}
        return members


def load(path: Path, kind: str, name: str, shape: Shape) -> np.ndarray:
    """Load one array in dense form. ``name`` and ``shape`` are an entry of :func:`shapes`."""
    check_shape(*(shape if len(shape) == 2 and min(shape) > 1 else (math.prod(shape), 1)))
    with parsing(_FORMATS[kind]):
        values: Any
        if kind == "mat":
            values = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
        elif kind == "mtx":
            values = _matrix_market(path)
        elif kind == "npy":
            # The file is not mapped into memory. It may be an unpacked copy, and Windows cannot
            # delete that while it is mapped.
            values = np.load(path, allow_pickle=False)
        else:
            with np.load(path, allow_pickle=False) as archive:
                values = archive[name] if name in archive.files else scipy.sparse.load_npz(path)
        if hasattr(values, "check_format"):
            # SciPy's C code does not check a sparse matrix's indices, and a damaged one would crash
            # it.
            values.check_format()
        return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


def read_single_array(path: Path, kind: str, name: str | None = None) -> np.ndarray:
    """Load the two-dimensional array called ``name`` or, with None, the only one in the file.

    Arrays with a single row or column do not count.
    """
    tables = {k: v for k, v in shapes(path, kind).items() if len(v) == 2 and min(v) > 1}
    found = [k for k in tables if name in (None, k) or kind in ("npy", "mtx")]
    if len(found) != 1:
        advice = (
            f"Choose one, as in {option('variable', next(iter(tables)))}"
            if tables
            else "Save it alone"
        )
        raise InvalidInputError(
            f"Expected one two-way array, but found {listing(tables) or 'none'}. {advice}."
        )
    return load(path, kind, found[0], tables[found[0]])


def readings_or_coordinates(path: Path, kind: str, sites: bool, notes: list[str]) -> str | None:
    """Choose the array to read from a file that holds both readings and the sites' coordinates.

    Such a file has exactly two matrices, for four or more sites. One is named like coordinates, has
    at most three columns, and has a row for each column of the other. Returns the name of the
    coordinates if ``sites`` is true, and otherwise that of the readings. Returns None for any other
    file.
    """
    tables = {k: v for k, v in shapes(path, kind).items() if len(v) == 2 and min(v) > 1}
    for places, readings in permutations(tables, 2) if len(tables) == 2 else ():
        count, axes = tables[places]
        if _COORDINATES.fullmatch(places) and axes <= 3 < count == tables[readings][1]:
            notes.append(f"Took {readings!r} as the readings, and {places!r} as their coordinates.")
            return places if sites else readings
    return None


def _npy_shape(file: IO[bytes], size: int) -> Shape:
    """Read the shape from the header of ``.npy`` data that is ``size`` bytes long.

    Pickled objects, matrices that are too large, and truncated data are refused.
    """
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InvalidInputError(
            "The file holds pickled objects, which can run code. Save numbers as dtype float, "
            "and labels as dtype str."
        )
    if len(shape) == 2:
        check_order(min(shape))
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"too short for the shape {shape}")
    return shape


def _plain_text(path: Path, size: int = -1) -> bytes:
    """The first ``size`` bytes of a Matrix Market file, or all of them, cleaned for SciPy.

    The format is ASCII, so the byte-order marks and zero bytes of a file that an editor saved as
    Unicode can be removed. Line ends and non-breaking spaces are normalised too.
    """
    with path.open("rb") as file:
        data = file.read(size).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\xc2\xa0", b" ")


def _matrix_market(path: Path) -> Any:
    """Read a Matrix Market file, refusing the faults that SciPy would silently misread."""
    data = _plain_text(path)
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(data))
    if field == "pattern":
        raise InvalidInputError("This Matrix Market file has a pattern, and no values.")
    if entries > min(rows * columns, 2 * len(data)):
        raise ValueError(f"it cannot hold the {entries:,} entries that it declares")
    # SciPy stops at the first character that it does not expect, and so reads 1,5 as 1.
    stray = re.compile(rb"[^-+\d\s]" if field == "integer" else rb"[^-+.\deE\s]")
    body = re.search(rb"^[ \t]*\d", data, re.MULTILINE)
    if body and (found := stray.search(data, body.start())):
        line = data.count(b"\n", 0, found.start()) + 1
        raise InvalidInputError(f"Line {line} is not plain real numbers. Correct it.")
    matrix = scipy.io.mmread(io.BytesIO(data))
    if layout == "coordinate" and matrix.tocsr().nnz < matrix.nnz:
        raise InvalidInputError(
            "An entry is listed twice. A symmetric Matrix Market file lists one triangle only."
        )
    return matrix
