"""Reading a Parquet file as a DataFrame. Sizes are checked before any values are read."""

from pathlib import Path

import pandas as pd

from pyomo_mesp.io.files import FileLimitParams, check_expansion, check_shape, parsing, require
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def read_parquet(path: Path, notes: list[str]) -> pd.DataFrame:
    """Read the columns that hold one value in each cell.

    Columns of lists or records are left out, because a few stored bytes of them can expand to
    gigabytes. A sentence that says so is appended to ``notes``.
    """
    parquet = require("pyarrow.parquet", "Parquet files", "parquet")
    types = require("pyarrow.types", "Parquet files", "parquet")
    with parsing("Parquet file"):
        with parquet.ParquetFile(path) as file:
            metadata = file.metadata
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
        check_shape(metadata.num_rows, max(len(flat) - 1, 1))
        leaves = [metadata.schema.column(j) for j in range(metadata.num_columns)]
        used = [j for j, leaf in enumerate(leaves) if leaf.path in flat]
        size = metadata.num_rows * sum(max(leaves[j].length, 8) for j in used)
        groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in used]
        if (
            max(size, sum(chunk.total_uncompressed_size for chunk in chunks))
            > FileLimitParams.max_binary_bytes
        ):
            raise InvalidInputError("Unpacked, it is above the limit of 8 GiB. Thin it out.")
        check_expansion(size, path)
        # Read text columns as dictionaries, so that a long string which the file stores once is not
        # copied into every row. Delta-encoded columns cannot be read that way.
        texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        texts -= {c.path_in_schema for c in chunks if any("DELTA" in k for k in c.encodings)}
        with parquet.ParquetFile(path, read_dictionary=sorted(texts)) as file:
            frame = file.read(flat if nested else None).to_pandas(strings_to_categorical=True)
    if isinstance(frame.index, pd.CategoricalIndex):
        frame.index = pd.Index(frame.index.tolist(), name=frame.index.name)
    return frame
