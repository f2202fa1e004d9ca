"""Recognising a file's format, limiting its size, and naming the file in errors.

A file's *kind* is the short name of its format, such as "text", "xlsx", "npy" or "zip". The size
limits are checked before memory is allocated, so that a huge or damaged file gives an error and
does not exhaust the memory.
"""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo_mesp.covariances.dense import DenseCovarianceParams
from pyomo_mesp.support.errors import InvalidInputError, MESPError, SolverUnavailableError

FilePath = str | os.PathLike[str]

GIB = 2**30


class FileLimitParams:
    """The limits on the size of what is read.

    Attributes:
        max_bytes: The largest file of each of these kinds. A workbook is measured unpacked.
        max_binary_bytes: The largest file of any other kind. An ``.npz`` file is measured unpacked,
            and a Parquet file both as stored and unpacked.
        max_unpacked_bytes: The most bytes that a compressed file may unpack to.
        max_rows: The most rows in a table, and the longest axis of a netCDF variable.
        max_cells: The most cells in a table or a netCDF variable. It is the size of the largest
            stored covariance.
        max_variables: The most variables, even for a covariance that is not stored as a matrix.
        max_expansion: The most bytes of memory that one byte of a netCDF or Parquet file may take
            when it is read. Deflate compresses by a factor of at most about 1,000, and real data by
            far less.
        harmless_bytes: Data that takes no more memory than this is exempt from ``max_expansion``.
    """

    max_bytes = {"text": 2 * GIB, "mtx": 2 * GIB, "xlsx": GIB, "json": GIB}
    max_binary_bytes = 8 * GIB
    max_unpacked_bytes = 2 * GIB
    max_rows = 30_000_000
    max_cells = DenseCovarianceParams.max_order**2
    max_variables = 2_000_000
    max_expansion = 2_000
    harmless_bytes = 2**27


# The first bytes of formats that are not read, each with its error message.
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "This is an old or encrypted Excel workbook. Save it as .xlsx or CSV.",
    b"MATLAB 7.3": "This is a MATLAB 7.3 file. Save it again with save(..., '-v7').",
    **{
        bytes([0x80, protocol]): "This is a pickle, which can run code. Save it as .npy or CSV."
        for protocol in range(2, 6)
    },
}
# The first bytes that identify each kind of file.
_KINDS = {
    b"\x93NUMPY": "npy",
    b"MATLAB 5": "mat",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"PAR1": "parquet",
    b"\0\0\x27\x0a\0\0": "shapefile",
    b"SQLite format 3\0": "geopackage",
    **dict.fromkeys([b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"], "netcdf"),
}
# The formats of geographic features that are known by their suffixes, and are of the kind "gis".
GIS_SUFFIXES = (".fgb", ".kml", ".gml")
# The start of a JSON file: an object, or an array of arrays, objects, numbers or strings. A text
# file that starts with a title in brackets does not match.
_JSON = re.compile(
    rb"""\s*(\{\s*["}]|\[\s*[\[{\]]|\[[-+.,\deE\s]+,[-+.,\deE\s]+(\]\s*)?$|\[\s*")"""
)


@contextmanager
def reading(source: Any) -> Iterator[Path]:
    """Check that ``source`` is the path of a regular file, and yield it as a ``Path``.

    An ``InvalidInputError`` or ``OSError`` in the body is raised again as a one-line
    ``InvalidInputError`` that begins with the path.
    """
    if not isinstance(source, str | os.PathLike):
        raise InvalidInputError(f"Expected the path of a file, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    try:
        if not path.is_file():
            raise InvalidInputError("Not a regular file." if path.exists() else "No such file.")
        yield path
    except (InvalidInputError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InvalidInputError(" ".join(f"{path}: {cause}".splitlines())) from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn any error from another library's parser into "Not a readable <what>".

    Such parsers raise errors of every class on a damaged file. This package's own errors, and
    ``MemoryError``, pass through.
    """
    try:
        yield
    except (MESPError, MemoryError):
        raise
    except Exception as error:
        raise InvalidInputError(f"Not a readable {what} ({error}). Save it again.") from None


def identify(path: Path) -> str:
    """Recognise a file's kind from its first bytes or, failing that, from its suffix.

    Only ``.mat`` and the ``GIS_SUFFIXES`` count as such suffixes. An unrecognised file is "text".
    Unsupported formats, and files above their kind's size limit, are refused.
    """
    with path.open("rb") as file:
        magic = file.read(128)
    for start, message in _REFUSED.items():
        if magic.startswith(start):
            raise InvalidInputError(message)
    size = path.stat().st_size
    kind = "text"
    if magic.startswith(b"PK\x03\x04"):
        kind, size = _identify_archive(path)
    elif known := [name for start, name in _KINDS.items() if magic.startswith(start)]:
        kind = known[0]
    elif re.match(rb"BZh\d1AY", magic):
        kind = "bzip2"
    elif path.suffix.lower() in GIS_SUFFIXES:
        kind = "gis"
    elif path.suffix.lower() == ".mat" and b"\0" in magic[:4]:
        kind = "mat"
    elif _JSON.match(magic.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")):
        kind = "json"
    elif b"%%matrixmarket" in magic[:40].lower().replace(b"\0", b""):
        kind = "mtx"
    if size > (limit := FileLimitParams.max_bytes.get(kind, FileLimitParams.max_binary_bytes)):
        raise InvalidInputError(
            f"The file holds {size / GIB:.1f} GiB, above the limit of {limit // GIB} GiB for its "
            f"format. Use .npy, for a matrix of order up to {DenseCovarianceParams.max_order:,}."
        )
    return kind


def _identify_archive(path: Path) -> tuple[str, int]:
    """The kind of a zip file ("xlsx", "npz" or "zip"), and its unpacked size in bytes.

    The size of a plain "zip" is given as 0, because only one member is unpacked, and that member's
    size is checked later.
    """
    # zipfile stops at the declared sizes, so their sum bounds what can be unpacked.
    with parsing("archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        size = sum(item.file_size for item in archive.infolist())
    if "xl/workbook.xml" in names:
        return "xlsx", size
    if names and all(name.endswith(".npy") for name in names):
        return "npz", size
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise InvalidInputError("This office document is not .xlsx. Save it as that, or as CSV.")
    return "zip", 0


def check_order(variables: int, advice: str = "Thin out the candidates.") -> None:
    """Refuse more variables than a stored covariance may have. The error ends with ``advice``."""
    if variables > DenseCovarianceParams.max_order:
        raise InvalidInputError(
            f"There are {variables:,} variables, above the limit of "
            f"{DenseCovarianceParams.max_order:,}. {advice}"
        )


def check_shape(rows: int, variables: int) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if rows >= variables:
        check_order(variables)
    if variables > FileLimitParams.max_variables:
        raise InvalidInputError(
            f"There are {variables:,} variables, above the limit of "
            f"{FileLimitParams.max_variables:,}. Thin them out."
        )
    if rows > FileLimitParams.max_rows or rows * variables > FileLimitParams.max_cells:
        raise InvalidInputError(
            f"A table of {rows:,} rows and {variables:,} columns is above the limit of "
            f"{FileLimitParams.max_rows:,} rows and {FileLimitParams.max_cells:,} cells. "
            "Thin it out."
        )


def check_expansion(size: int, path: Path) -> None:
    """Refuse a file that would take ``size`` bytes of memory, if that is far more than its own.

    Call this with the size that the file declares, before allocating anything. A size of up to
    ``FileLimitParams.harmless_bytes`` always passes.
    """
    if size > max(
        FileLimitParams.harmless_bytes,
        FileLimitParams.max_expansion * (stored := path.stat().st_size),
    ):
        raise InvalidInputError(
            f"Its {stored:,} bytes would take {size / GIB:.1f} GiB to read, so nearly all of its "
            "values are missing or the same. Save only the part that has data."
        )


def require(module: str, what: str, extra: str) -> ModuleType:
    """Import an optional package, or raise an error that says how to install it.

    ``what`` names the files that need the package, and ``extra`` is the pip extra that has it.
    """
    try:
        return import_module(module)
    except ImportError:
        raise SolverUnavailableError(
            f'{what} need {module.partition(".")[0]}: pip install ".[{extra}]". Or use CSV.'
        ) from None


def require_openpyxl() -> ModuleType:
    return require("openpyxl", "Excel workbooks", "excel")
