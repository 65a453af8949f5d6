"""Input size limits. docs/reference/files.md states each of them."""

MAX_LINE_LENGTH = 1_000_000
# The number of lines from which the layout is inferred, and the maximum number of footer lines.
SAMPLE_LINE_COUNT = 200
# A file in descending time order is buffered in memory to reverse it.
MAX_REVERSED_ROWS = 2_000_000
# Aggregation keeps one accumulator in memory per series and period.
MAX_PERIODS = 1_000_000
MAX_ACCUMULATORS = 10_000_000
# An array nested in a JSON document is found by parsing the whole document.
MAX_JSON_DOCUMENT_LENGTH = 2**23
# Real tables compress by a factor of 3 to 30. The ratio is not checked for small outputs.
MAX_COMPRESSION_RATIO = 200
RATIO_EXEMPT_BYTES = 2**24
# xlsx, zip and Parquet need random access, so piped input is copied to a temporary file.
MAX_SPOOLED_BYTES = 2**30
MAX_XLSX_ROWS = 1_048_576
MAX_XLSX_SHEET_BYTES = 2**29
# Unlike sheets, shared strings and styles are loaded into memory.
MAX_XLSX_METADATA_BYTES = 2**26
MAX_PARQUET_COLUMN_BYTES = 2**30
