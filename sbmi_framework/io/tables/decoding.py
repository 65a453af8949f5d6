"""Decoding of byte chunks into chunks of complete, numbered lines."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

lazy import chardet

from ...errors import InputError
from . import limits
from .cell_chunks import AddNote

# On the little prose in a table, each further candidate makes the detection of the common ones less reliable.
_ENCODINGS = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "gb18030"),
]


class DecodingError(InputError):
    """The bytes after the last yielded text are invalid. `read_lines` adds the line number."""


class LineChunk(NamedTuple):
    text: str  # every line ends with "\n"
    first_line: int

    def split_lines(self) -> list[str]:
        # `str.splitlines` also splits at form feeds and other characters that may occur in a cell.
        return self.text.split("\n")[:-1]


def _is_ascii_text(data: bytes) -> bool:
    return data.isascii() and b"\0" not in data  # UTF-16 has zero bytes


def decode_chunks(chunks: Iterator[bytes], encoding: str | None, add_note: AddNote) -> Iterator[str]:
    """Yield decoded text. The default `encoding` is detected from the first lines that are not ASCII."""
    decoder, data = None, b""
    for chunk in chain(filter(None, chunks), [b""]):
        data += chunk
        if not (encoding or _is_ascii_text(data)):
            lines = [line for line in data.splitlines(keepends=True) if not _is_ascii_text(line)]
            if chunk and not lines[0].endswith((b"\n", b"\r")) and len(data) < limits.MAX_LINE_LENGTH:
                continue  # a stream has sent only part of the line
            detected = chardet.detect(b"".join(lines), include_encodings=_ENCODINGS)
            encoding = codecs.lookup(detected["encoding"] or "utf-8").name
            if not encoding.startswith("utf"):
                add_note(f"The text is not UTF-8 and was decoded as {encoding}. If names look wrong, give --encoding.")
        if encoding and not decoder:
            decoder = codecs.getincrementaldecoder(encoding)()
        try:
            yield decoder.decode(data, final=not chunk) if decoder else data.decode()
        except UnicodeDecodeError as error:
            yield bytes(error.object[: error.start]).decode(error.encoding.replace("charmap", "latin-1"), "replace")
            raise DecodingError(f"is not valid {encoding} text. Specify the file's `encoding`.") from None
        data = b""


def _normalize_newlines(texts: Iterator[str]) -> Iterator[str]:
    """Convert CR, CRLF and CRCRLF to LF. Unlike universal newlines, a final CR does not wait for the next chunk."""
    suffix = ""  # the trailing CRs of the previous text, the first of which has been yielded
    for text in texts:
        if suffix or "\r" in text:
            text, start = suffix + text, len(suffix[:1])
            suffix = "\r\r" if text.endswith("\r\r") else "\r" if text.endswith("\r") else ""
            text = text.removesuffix(suffix[1:]).replace("\r\r\n", "\n").replace("\r\n", "\n")
            text = text.replace("\r", "\n")[start:]
        yield text


def read_lines(texts: Iterator[str]) -> Iterator[LineChunk]:
    """Yield the lines that each text completes. All lines before an invalid one are yielded before the error."""
    partial_line, line = "", 1
    try:
        for text in _normalize_newlines(texts):
            text, zero_byte, _ = (partial_line + text).partition("\0")
            text = text.lstrip("\ufeff") if line == 1 else text
            # Chunks are shorter than the limit, so only the first line can exceed it.
            if len(text) > limits.MAX_LINE_LENGTH and text.find("\n", 0, limits.MAX_LINE_LENGTH + 1) < 0:
                raise InputError(f"Row {line} exceeds the limit of {limits.MAX_LINE_LENGTH:,} characters.")
            end = text.rfind("\n") + 1
            partial_line = text[end:]
            if end:
                yield LineChunk(text[:end], line)
                line += text.count("\n")
            if zero_byte:
                raise DecodingError("has a zero byte: the file is damaged or binary. If it is text, set `encoding`.")
    except DecodingError as error:
        raise InputError(f"Row {line} {error}") from None
    if partial_line:
        yield LineChunk(partial_line + "\n", line)


def skip_to_line(chunks: Iterable[LineChunk], first_line: int) -> Iterator[LineChunk]:
    for chunk in chunks:
        if chunk.first_line >= first_line:
            yield chunk
        elif remainder := chunk.text.split("\n", first_line - chunk.first_line)[-1]:
            yield LineChunk(remainder, first_line)
