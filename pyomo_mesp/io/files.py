"""What kind of file a path holds, how large it may be, and errors that name it."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo_mesp.covariances.dense import MAX_ORDER
from pyomo_mesp.support.errors import InvalidInputError, MESPError, SolverUnavailableError

FilePath = str | os.PathLike[str]

GIB = 2**30
MAX_BYTES = {"text": 2 * GIB, "mtx": 2 * GIB, "xlsx": GIB, "json": GIB}
MAX_BINARY_BYTES = 8 * GIB
MAX_UNPACKED_BYTES = 2 * GIB
MAX_ROWS = 30_000_000
MAX_CELLS = MAX_ORDER**2
# Deflate packs at most about 1,000 bytes into one, and real data far fewer.
_MOST_EXPANSION = 2_000
_HARMLESS_BYTES = 2**27
# For a covariance that is not stored.
MAX_VARIABLES = 2_000_000

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "This is an old or encrypted Excel workbook. Save it as .xlsx or CSV.",
    b"MATLAB 7.3": "This is a MATLAB 7.3 file. Save it again with save(..., '-v7').",
    **{
        bytes([0x80, protocol]): "This is a pickle, which can run code. Save it as .npy or CSV."
        for protocol in range(2, 6)
    },
}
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
# An object's first key, or an array of arrays or objects. A title in brackets is neither.
_JSON = re.compile(
    rb"""\s*(\{\s*["}]|\[\s*[\[{\]]|\[[-+.,\deE\s]+,[-+.,\deE\s]+(\]\s*)?$|\[\s*")"""
)


@contextmanager
def reading(source: Any) -> Iterator[Path]:
    """Yield the path of a file that exists, and put its name before any complaint about it."""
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
    """Guard another library's parser: on a damaged file they raise errors of every class."""
    try:
        yield
    except (MESPError, MemoryError):
        raise
    except Exception as error:
        raise InvalidInputError(f"Not a readable {what} ({error}). Save it again.") from None


def identify(path: Path) -> str:
    """The kind of file, by its content: ``text`` if no other. Checks the size."""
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
    elif path.suffix.lower() == ".mat" and b"\0" in magic[:4]:
        kind = "mat"
    elif _JSON.match(magic.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")):
        kind = "json"
    elif b"%%matrixmarket" in magic[:40].lower().replace(b"\0", b""):
        kind = "mtx"
    if size > (limit := MAX_BYTES.get(kind, MAX_BINARY_BYTES)):
        raise InvalidInputError(
            f"The file holds {size / GIB:.1f} GiB, above the limit of {limit // GIB} GiB for its "
            f"format. Use .npy, for a matrix of order up to {MAX_ORDER:,}."
        )
    return kind


def _identify_archive(path: Path) -> tuple[str, int]:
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


def check_order(variables: int, mend: str = "Thin out the candidates.") -> None:
    """Refuse more variables than a stored covariance may have."""
    if variables > MAX_ORDER:
        raise InvalidInputError(
            f"There are {variables:,} variables, above the limit of {MAX_ORDER:,}. {mend}"
        )


def check_shape(rows: int, variables: int) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if rows >= variables:
        check_order(variables)
    if variables > MAX_VARIABLES:
        raise InvalidInputError(
            f"There are {variables:,} variables, above the limit of {MAX_VARIABLES:,}. "
            "Thin them out."
        )
    if rows > MAX_ROWS or rows * variables > MAX_CELLS:
        raise InvalidInputError(
            f"A table of {rows:,} rows and {variables:,} columns is above the limit of "
            f"{MAX_ROWS:,} rows and {MAX_CELLS:,} cells. Thin it out."
        )


def check_expansion(size: int, path: Path) -> None:
    """Refuse a file that declares far more bytes than it can hold, before they are allocated."""
    if size > max(_HARMLESS_BYTES, _MOST_EXPANSION * (stored := path.stat().st_size)):
        raise InvalidInputError(
            f"Its {stored:,} bytes would take {size / GIB:.1f} GiB to read, so nearly all of its "
            "values are missing or the same. Save only the part that has data."
        )


def require(module: str, what: str, extra: str) -> ModuleType:
    """An optional package."""
    try:
        return import_module(module)
    except ImportError:
        raise SolverUnavailableError(
            f'{what} need {module.partition(".")[0]}: pip install ".[{extra}]". Or use CSV.'
        ) from None


def require_openpyxl() -> ModuleType:
    return require("openpyxl", "Excel workbooks", "excel")
