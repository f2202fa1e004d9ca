"""Writing results to files, atomically and never over an input.

Each file is written under a temporary name and then renamed, so a failure leaves no partial result.
``inputs`` are the paths that the command reads, which must not be overwritten.
"""

import gc
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.cells import FORMULA_STARTS
from pyomo_mesp.io.files import FilePath, require_openpyxl
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.files import replacing

Inputs = Iterable[FilePath | None]


def check_output(path: FilePath, inputs: Inputs = ()) -> Path:
    """Check that ``path`` can be written, and return it with any links resolved.

    Call this before a long computation too, so that a bad path is refused before the work is done.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    sources = [os.path.expanduser(source) for source in inputs if source is not None]
    cause = None
    if not os.path.isdir(target.parent):
        cause = "its folder does not exist"
    elif os.path.exists(target) and not target.is_file():
        cause = "it is not a regular file"
    elif os.path.exists(target) and any(os.path.exists(s) and target.samefile(s) for s in sources):
        cause = "it is an input, and inputs are never overwritten"
    elif not all(os.access(p, os.W_OK) for p in (target.parent, target) if os.path.exists(p)):
        cause = "permission is denied"
    if cause:
        raise InvalidInputError(f"Cannot write {path}: {cause}. Choose another name.")
    if Path(path).suffix.lower() == ".xlsx":
        require_openpyxl()
    return target


def atomic(path: FilePath, inputs: Inputs = ()) -> AbstractContextManager[Path]:
    """A context that yields a temporary path, whose file replaces ``path`` if the body succeeds.

    A path that is one of the ``inputs``, or cannot be written, is refused at once.
    """
    check_output(path, inputs)
    return replacing(Path(path).expanduser())


def write_text(path: FilePath, text: str, inputs: Inputs = ()) -> None:
    with atomic(path, inputs) as draft:
        draft.write_text(text, encoding="utf-8")


def to_json(data: Any) -> str:
    """Format data as standard JSON, with null for infinities and NaN."""
    return json.dumps(_json_ready(data), indent=2, allow_nan=False, default=str) + "\n"


def write_json(path: FilePath, data: Any, inputs: Inputs = ()) -> None:
    write_text(path, to_json(data), inputs)


def write_table(path: FilePath, table: pd.DataFrame, inputs: Inputs = ()) -> None:
    """Write a table, without its index, as ``.xlsx``, ``.tsv`` or else CSV, by the suffix."""
    with atomic(path, inputs) as draft:
        if draft.suffix == ".xlsx":
            _write_workbook(draft, table)
            return
        escaped = table.apply(
            lambda column: column if column.dtype.kind in "fiub" else column.map(_escape_formula)
        )
        escaped = escaped.rename(columns=_escape_formula)
        text = escaped.to_csv(index=False, sep="\t" if draft.suffix == ".tsv" else ",")
        # Without a byte-order mark, Excel reads UTF-8 as a Windows code page.
        draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _json_ready(data: Any) -> Any:
    """Convert NumPy values and nested containers to plain Python, with None for inf and NaN."""
    if isinstance(data, np.ndarray | np.generic):
        return _json_ready(data.tolist())
    if isinstance(data, Mapping):
        return {str(key): _json_ready(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_json_ready(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def _write_workbook(path: Path, table: pd.DataFrame) -> None:
    """Write a table as an Excel workbook, in which text is never stored as a formula."""
    openpyxl = require_openpyxl()
    book = openpyxl.Workbook()
    sheet = book.active
    for i, row in enumerate([table.columns, *table.itertuples(index=False)], 1):
        for j, value in enumerate(row, 1):
            cell = sheet.cell(i, j)
            if pd.api.types.is_scalar(value) and pd.isna(value):
                continue
            if isinstance(value, int | float | np.number | np.bool_) and math.isfinite(value):
                cell.value = _json_ready(value)
                continue
            cell.value = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
            cell.data_type = "s"
            # With quotePrefix, Excel keeps the cell as text even after the user edits it.
            cell.quotePrefix = cell.value.startswith(FORMULA_STARTS)
    _save_workbook(book, path)


def _save_workbook(book: Any, path: Path) -> None:
    """Save a workbook. If that fails, as on a full disk, raise one ``OSError`` and print nothing.

    openpyxl leaves its files open when it fails. Closing them fails again, and Python would print
    those errors whenever it collected the files. So they are collected here, in silence.
    """
    usual_hook = sys.unraisablehook
    try:
        try:
            book.save(path)
            return
        except OSError as error:
            sys.unraisablehook = lambda _: None
            # A copy of the error has no traceback, which would keep the files alive.
            failure = OSError(*error.args)
        gc.collect()
        raise failure
    finally:
        sys.unraisablehook = usual_hook
