"""Parquet files as DataFrames. Sizes are checked before any numbers are read."""

from pathlib import Path

import pandas as pd

from pyomo_mesp.io.files import MAX_BINARY_BYTES, check_expansion, check_shape, parsing, require
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def read_parquet(path: Path, notes: list[str]) -> pd.DataFrame:
    """Columns of lists or records are not read: a few bytes of them can stand for gigabytes."""
    parquet = require("pyarrow.parquet", "Parquet files", "parquet")
    types = require("pyarrow.types", "Parquet files", "parquet")
    with parsing("Parquet file"):
        with parquet.ParquetFile(path) as file:
            about = file.metadata
            fields = list(file.schema_arrow)
        stored = {field.name: getattr(field.type, "storage_type", field.type) for field in fields}
        flat = [name for name, kind in stored.items() if not types.is_nested(kind)]
        if nested := [name for name in stored if name not in flat]:
            if not flat[1:]:
                raise InvalidInputError(
                    f"The columns {listing(nested)} hold lists or records. Save it with one "
                    "value in each cell."
                )
            notes.append(f"Left out, as holding lists or records: {listing(nested)}.")
        check_shape(about.num_rows, max(len(flat) - 1, 1))
        leaves = [about.schema.column(j) for j in range(about.num_columns)]
        used = [j for j, leaf in enumerate(leaves) if leaf.path in flat]
        size = about.num_rows * sum(max(leaves[j].length, 8) for j in used)
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in used]
        if max(size, sum(chunk.total_uncompressed_size for chunk in chunks)) > MAX_BINARY_BYTES:
            raise InvalidInputError("Unpacked, it is above the limit of 8 GiB. Thin it out.")
        check_expansion(size, path)
        # A long text that the file stores once must not be copied into every row.
        texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        texts -= {c.path_in_schema for c in chunks if any("DELTA" in k for k in c.encodings)}
        with parquet.ParquetFile(path, read_dictionary=sorted(texts)) as file:
            frame = file.read(flat if nested else None).to_pandas(strings_to_categorical=True)
    if isinstance(frame.index, pd.CategoricalIndex):
        frame.index = pd.Index(frame.index.tolist(), name=frame.index.name)
    return frame
