"""How long a netCDF file of the classic formats must be. The library reads a cut one as zeros."""

import math
from pathlib import Path
from typing import IO

from pyomo_mesp.support.errors import InvalidInputError

# The bytes in a value of each type, by the type's number.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def refuse_truncated(path: Path) -> None:
    """For a file whose header the library has accepted."""
    with path.open("rb") as file:
        magic = file.read(4)
        needed = _Header(file, magic[3]).end() if magic.startswith(b"CDF") else 0
    if (size := path.stat().st_size) < needed:
        raise InvalidInputError(
            f"The file is cut short: it has {size:,} of {needed:,} bytes. Download it again."
        )


class _Header:
    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count = 8 if version == 5 else 4
        self._offset = 4 if version == 1 else 8

    def end(self) -> int:
        """Where the last value ends."""
        records = self._number()
        lengths = []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        fixed = [0]
        repeated = []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _SIZES[self._number(4)] * math.prod(length for length in shape if length)
            self._number()
            start = self._number(self._offset)
            # The dimension of the records has length 0.
            if 0 in shape:
                repeated.append((start, size))
            else:
                fixed.append(start + size)
        step = sum(size + -size % 4 * (len(repeated) > 1) for _, size in repeated)
        counted = 0 < records < 256**self._count - 1
        return max(fixed + [start + (records - 1) * step + n for start, n in repeated if counted])

    def _number(self, size: int | None = None) -> int:
        data = self._file.read(size := size or self._count)
        if len(data) < size:
            raise InvalidInputError("The file is cut short in its header. Download it again.")
        return int.from_bytes(data)

    def _list(self) -> range:
        self._number(4)
        return range(self._number())

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_SIZES[self._number(4)] * self._number())
