"""Detecting a truncated netCDF file in the classic formats (CDF-1, CDF-2 and CDF-5).

The netCDF library silently reads the missing part of such a file as zeros. So this module parses
the header to work out how long the file must be.
"""

import math
from pathlib import Path
from typing import IO

from pyomo_mesp.support.errors import InvalidInputError

# The bytes in a value of each type, by the type's number.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def refuse_truncated(path: Path) -> None:
    """Raise an error if a classic file is shorter than its header says. Other formats pass.

    The netCDF library must already have opened the file, because the header is not validated here.
    """
    with path.open("rb") as file:
        magic = file.read(4)
        needed = _ClassicHeader(file, magic[3]).end() if magic.startswith(b"CDF") else 0
    if (size := path.stat().st_size) < needed:
        raise InvalidInputError(
            f"The file is cut short: it has {size:,} of {needed:,} bytes. Download it again."
        )


class _ClassicHeader:
    """A parser of the header, which starts just after the file's four magic bytes.

    The format's version decides how many bytes a count and a file offset take.
    """

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end(self) -> int:
        """Read the header, and return the file offset at which the last value ends.

        The header has the number of records, and then lists the dimensions, the global attributes
        and the variables. A variable is stored either in one piece, or as one slice in each
        *record*, which is one step along the unlimited dimension.
        """
        records = self._number()
        lengths = []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        fixed_ends = [0]
        record_slices = []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(length for length in shape if length)
            self._number()
            start = self._number(self._offset_bytes)
            # The header gives the unlimited dimension the length 0.
            if 0 in shape:
                record_slices.append((start, size))
            else:
                fixed_ends.append(start + size)
        # Each slice is padded to a multiple of four bytes, unless it is the only one in a record.
        record_bytes = sum(size + -size % 4 * (len(record_slices) > 1) for _, size in record_slices)
        # A count with all its bits set means that the number of records is unknown.
        has_records = 0 < records < 256**self._count_bytes - 1
        return max(
            fixed_ends
            + [
                start + (records - 1) * record_bytes + n
                for start, n in record_slices
                if has_records
            ]
        )

    def _number(self, size: int | None = None) -> int:
        """Read a big-endian unsigned integer of ``size`` bytes, or by default of a count's size."""
        data = self._file.read(size := size or self._count_bytes)
        if len(data) < size:
            raise InvalidInputError("The file is cut short in its header. Download it again.")
        return int.from_bytes(data)

    def _list(self) -> range:
        """Read the tag and the length that begin a list, and return a range over its items."""
        self._number(4)
        return range(self._number())

    def _skip(self, size: int) -> None:
        """Skip ``size`` bytes, and the padding that rounds them up to a multiple of four."""
        self._file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())
