"""JSON Lines, and JSON arrays of objects, which are converted to JSON Lines incrementally."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import batched, chain
from typing import Any

import numpy as np

from ...errors import InputError
from . import limits
from .cell_chunks import AddNote, Layout, RowChunk, StoredNumber, format_cell, is_blank, quote_cell
from .decoding import DecodingError, LineChunk

_ARRAY_START = re.compile(r"[\s\ufeff]*(?:```\w*\s+)?\[\s*(?=\{|\]\s*$)")
_INCONCLUSIVE_START = re.compile(r"\ufeff?\s{0,99}(\[\s{0,999})?")
_DOCUMENT_START = re.compile(r'[\s\ufeff]*(\{\s*"|\[\s*\{[^\[\]]*\}\s*,\s*\[\s*\{)')
_ELEMENT_PREFIX = re.compile(r"\s*(?P<end>\])?(?P<comma>,)?\s*")
# Also matches the lines of an indented document, so that it is rejected with a message about JSON.
_JSON_LINE = re.compile(r'\[?\s*\{\s*("|\}|$)|[\[\]}],?$|"[^"]*"\s*:')
_DECODER = json.JSONDecoder(parse_float=StoredNumber, parse_int=StoredNumber, parse_constant=StoredNumber)
_MAX_KEY_COUNT = 10_000


def convert_array_to_lines(texts: Iterator[str], add_note: AddNote, *, is_stream: bool) -> Iterator[str]:
    """Yield one line per element of a JSON array, which in a file may be nested. Other text passes unchanged."""
    prefix = ""
    try:
        for text in texts:
            prefix += text
            is_document = _DOCUMENT_START.match(prefix) and len(prefix) <= limits.MAX_JSON_DOCUMENT_LENGTH
            if not ((is_document and not is_stream) or _INCONCLUSIVE_START.fullmatch(prefix)):
                break
        else:
            if _DOCUMENT_START.match(prefix) and (records := _find_only_array(prefix, add_note)):
                for batch in batched(records, 1000, strict=False):
                    yield "".join(json.dumps(record) + "\n" for record in batch)
                return
    except DecodingError:
        yield prefix
        raise
    if start := _ARRAY_START.match(prefix):
        yield from _split_array(chain([prefix[start.end() :]], texts))
    else:
        yield from chain([prefix], texts)


def _split_array(texts: Iterator[str]) -> Iterator[str]:
    buffer, element_count, is_closed = "", 0, False
    for text in texts:
        buffer, lines, position = buffer + text, [], 0
        # An incomplete element stays in the buffer.
        with suppress(ValueError, RecursionError):
            while not is_closed and (prefix := _ELEMENT_PREFIX.match(buffer, position)):
                if prefix["end"]:
                    is_closed, position = True, prefix.end("end")
                elif bool(prefix["comma"]) != bool(element_count):
                    break
                else:
                    position = _DECODER.raw_decode(buffer, prefix.end())[1]
                    lines.append(buffer[prefix.end() : position].replace("\n", " ").replace("\r", " ") + "\n")
                    element_count += 1
        buffer = buffer[position:].lstrip()
        yield "".join(lines)
        if len(buffer) > limits.MAX_LINE_LENGTH:
            break
    if not is_closed:
        raise InputError(
            f"Row {element_count + 1} of the JSON array is truncated, is not valid JSON, or exceeds the limit of "
            f"{limits.MAX_LINE_LENGTH:,} characters. It starts with {quote_cell(buffer.removeprefix(','))}."
        )
    if buffer.strip("`\x1a \t\r\n"):
        raise InputError(f"{quote_cell(buffer)} follows the end of the JSON array.")


def _find_arrays(value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """Yield (jq path, array) for each outermost array of several objects."""
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _find_arrays(child, f"{path}.{key}")
    elif isinstance(value, list) and len(value) > 1 and all(isinstance(child, dict) for child in value):
        yield path, value
    elif isinstance(value, list):
        for index, child in enumerate(value):
            yield from _find_arrays(child, f"{path or '.'}[{index}]")


def _find_only_array(document: str, add_note: AddNote) -> list[Any] | None:
    try:
        arrays = dict(_find_arrays(json.loads(document.lstrip("\ufeff")), ""))
    except ValueError, RecursionError:
        return None
    paths = ", ".join(map(quote_cell, list(arrays)[:5]))
    if len(arrays) > 1:
        raise InputError(f"The JSON document contains several arrays of objects: {paths}. Select one with jq.")
    if any(arrays):
        add_note(f"The array at {paths} of the JSON document was read as the table.")
    return next(iter(arrays.values()), None)


def is_json(lines: Sequence[str]) -> bool:
    nonblank_lines = [line.strip() for line in lines if not is_blank([line])]
    return 2 * sum(bool(_JSON_LINE.match(line)) for line in nonblank_lines) > len(nonblank_lines)


def _flatten_record(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten_record(value, f"{prefix}{key}.")
        elif isinstance(value, list | bool):
            yield prefix + key, json.dumps(value)
        else:
            yield prefix + key, value if isinstance(value, str) and value.isascii() else format_cell(value)


def _parse_records(lines: Sequence[str], first_line: int) -> tuple[dict[int, dict[str, str]], InputError | None]:
    """Return the flattened records by line number, up to the first invalid line, and the error for that line."""
    records = {}
    for line, text in enumerate(lines, first_line):
        if text and not is_blank([text]):
            try:
                records[line] = dict(_flatten_record(_DECODER.decode(text)))
            except ValueError, RecursionError, AttributeError:
                return records, InputError(
                    f"Row {line}: {quote_cell(text)} is not one complete JSON object. JSON must be an array of "
                    "objects, or JSON Lines with one object per line. Convert other documents with jq."
                )
    return records, None


class JsonLinesFormat:
    separator: str | None = None
    is_free_form = False

    def __init__(self, sample: Sequence[str], first_line: int, read_lines: Callable[[], Iterator[LineChunk]]) -> None:
        self._read_lines = read_lines
        records, error = _parse_records(sample, first_line)
        if error and not records:
            raise error
        names = list(dict.fromkeys(*record for record in records.values()))[:_MAX_KEY_COUNT]
        rows = [[record.get(name, "") for name in names] for record in records.values()]
        self.layout = Layout(names, first_line, rows)

    def read_chunks(self, columns: Sequence[int]) -> Iterator[RowChunk]:
        names = self.layout.names[: max(columns, default=0) + 1]
        for chunk in self._read_lines():
            records, error = _parse_records(chunk.split_lines(), chunk.first_line)
            rows = [[record.get(name, "") for name in names] for record in records.values()]
            yield RowChunk(np.fromiter(records, np.int64), rows, is_typed=True)
            if error:
                raise error
