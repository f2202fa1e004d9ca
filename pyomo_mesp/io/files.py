"""What kind of file a path holds, how large it may be, and errors that name it."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo_mesp.errors import InvalidInputError, MESPError, SolverUnavailableError
from pyomo_mesp.problem.covariance import MAX_ORDER

FilePath = str | os.PathLike[str]

GIB = 2**30
MAX_BYTES = {"text": 2 * GIB, "mtx": 2 * GIB, "xlsx": GIB}
MAX_BINARY_BYTES = 8 * GIB
MAX_ROWS = 30_000_000
MAX_CELLS = MAX_ORDER**2

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "This is an old or encrypted Excel workbook. Save it as .xlsx or CSV.",
    b"\x89HDF": "This is an HDF5 or netCDF file. Save the numbers as .npy or CSV.",
    b"MATLAB 7.3": "This is a MATLAB 7.3 file. Save it again with save(..., '-v7').",
    b"\x1f\x8b": "This file is compressed with gzip. Unpack it first.",
    b"PAR1": "This is a Parquet file. Save it as CSV.",
    **{
        bytes([0x80, protocol]): "This is a pickle, which can run code. Save it as .npy or CSV."
        for protocol in range(2, 6)
    },
}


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
    """``text``, ``xlsx``, ``npy``, ``npz``, ``mat`` or ``mtx``, by content. Checks the size."""
    with path.open("rb") as file:
        magic = file.read(128)
    for start, message in _REFUSED.items():
        if magic.startswith(start):
            raise InvalidInputError(message)
    size, kind = path.stat().st_size, "text"
    if magic.startswith(b"PK\x03\x04"):
        kind, size = _identify_archive(path)
    elif magic.startswith(b"\x93NUMPY"):
        kind = "npy"
    elif magic.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in magic[:4]):
        kind = "mat"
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
        names, size = archive.namelist(), sum(item.file_size for item in archive.infolist())
    if "xl/workbook.xml" in names:
        return "xlsx", size
    if any(name.endswith(".npy") for name in names):
        return "npz", size
    raise InvalidInputError("This archive is neither .xlsx nor .npz. Unpack it, or save as CSV.")


def check_shape(rows: int, variables: int) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if variables > MAX_ORDER:
        raise InvalidInputError(
            f"There are {variables:,} variables, above the limit of {MAX_ORDER:,}. "
            "Thin out the candidates."
        )
    if rows > MAX_ROWS or rows * variables > MAX_CELLS:
        raise InvalidInputError(
            f"A table of {rows:,} rows and {variables:,} columns is above the limit of "
            f"{MAX_ROWS:,} rows and {MAX_CELLS:,} cells. Thin it out."
        )


def option(name: str, value: str) -> str:
    """An option in both spellings, for a message."""
    return f"{name}={value!r} (--{name} {value if value.isalnum() else repr(value)})"


def listing(items: Iterable[Any], most: int = 6) -> str:
    shown = [repr(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))


def require_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise SolverUnavailableError(
            'Excel workbooks need openpyxl: pip install ".[excel]". Or use CSV.'
        ) from None
    return openpyxl
