"""Table reader for delimited text, JSON, xlsx, Parquet and data frames. See docs/reference/files.md.

Reading has three stages:

1. Bytes to cells: `source`, `decoding`, and one module per format.
2. Cells to typed columns: `header`, `rows`, `numbers` and `row_times`, driven by `converter`.
3. Reshaping and validation: `wide`, `order`, `validation` and `aggregation`, driven by `reader`.
"""

lazy from .options import TableOptions
lazy from .reader import TableReader, read_table
lazy from .selection import MissingColumn
lazy from .table_chunks import TableChunk

__all__ = ["MissingColumn", "TableChunk", "TableOptions", "TableReader", "read_table"]
