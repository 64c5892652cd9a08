"""Detects a text file's encoding, and gives its bytes as UTF-8 with LF line ends, in blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO

from charset_normalizer import from_bytes

from riskcast.errors import InputError, quote
from riskcast.io.reading import FileOptions, ReadState, unreadable

BLOCK_BYTES = 2**23
_HEAD_BYTES, _MAX_LINE_BYTES = 4096, 2**24
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")
_WORDS_SAMPLED = 2000


def to_utf8(content: bytes) -> bytes:
    return b"".join(read_blocks(io.BytesIO(content), ReadState(FileOptions())))


def read_blocks(stream: IO[bytes], state: ReadState) -> Iterator[bytes]:
    """Every block ends with a line end."""
    encoding = state.options.encoding or _encoding_from_head(stream) or _detect_encoding(stream, state)
    state.reading.encoding = encoding
    rest = b""
    for at, chunk in enumerate(_transcode(stream, encoding)):
        if at == 0:
            _refuse_binary(chunk[:_HEAD_BYTES])
            chunk = re.sub(rb"\A(?:\xef\xbb\xbf)+", b"", chunk[:_HEAD_BYTES]) + chunk[_HEAD_BYTES:]
        # A carriage return at the very end may be half of a line end.
        whole = rest + chunk
        text = whole.rstrip(b"\r")
        block, end, rest = _normalise_line_ends(text).rpartition(b"\n")
        rest += whole[len(text) :]
        if len(rest) > _MAX_LINE_BYTES:
            raise InputError("too_large", f"A line is over {_MAX_LINE_BYTES:,} bytes long. Write one row to a line.")
        if end:
            yield block + end
    if rest := rest.rstrip(b"\x1a\r"):
        yield rest + b"\n"


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """From the start of the stream. The last chunk is empty, which flushes a decoder."""
    stream.seek(0)
    while chunk := stream.read(BLOCK_BYTES):
        yield chunk
    yield b""


def _transcode(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    try:
        # Unlike a bare decoder, this turns away codecs that are not for text, such as zlib.
        io.TextIOWrapper(io.BytesIO(), encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
        for chunk in _chunks(stream):
            yield decoder.decode(chunk, not chunk).encode()
    except (ValueError, LookupError) as error:
        detail = f"The file cannot be read as {quote(encoding)}. Save it as UTF-8, or name its `encoding`."
        raise unreadable(detail) from error


def _refuse_binary(head: bytes) -> None:
    # Zeros may pad a cell, but no line starts with one.
    if len(_CONTROL_BYTES.findall(head)) > 4 or b"\n\0" in b"\n" + head:
        raise unreadable("The file is not text, xlsx or Parquet. Save it as one of those.")


def _normalise_line_ends(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _encoding_from_head(stream: IO[bytes]) -> str | None:
    stream.seek(0)
    head = stream.read(512)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) - low.count(0) > len(head) / 4:
            return encoding
    return None


def _detect_encoding(stream: IO[bytes], state: ReadState) -> str:
    """UTF-8, unless a byte anywhere in the file says otherwise."""
    stream.seek(0)
    _refuse_binary(stream.read(_HEAD_BYTES))
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in _chunks(stream):
            decoder.decode(chunk, not chunk)
    except UnicodeDecodeError as error:
        _refuse_damaged_utf8(stream, stream.tell() - len(error.object) + error.start)
        guess = _guess_code_page(stream)
        detail = f"The file is not UTF-8 and was read as {guess}. If accents look wrong, name its `encoding`."
        state.warn("encoding_guessed", detail)
        return guess
    return "utf-8"


def _refuse_damaged_utf8(stream: IO[bytes], position: int) -> None:
    """Refuses UTF-8 that has a few bad bytes: to read it in a code page would garble every valid accent."""
    valid = invalid = 0
    line, has_bom = 1, False
    for at, chunk in enumerate(_chunks(stream)):
        has_bom |= at == 0 and chunk.startswith(codecs.BOM_UTF8)
        line += _normalise_line_ends(chunk[: max(0, position - at * BLOCK_BYTES)]).count(b"\n")
        text = chunk.decode(errors="ignore")
        valid += len(text) - len(text.encode("ascii", "ignore"))
        invalid += len(chunk) - len(text.encode())
    if has_bom or valid > invalid:
        raise unreadable(
            f"The file is UTF-8 except for a byte at line {line}. Correct that line, or name the `encoding`."
        )


def _guess_code_page(stream: IO[bytes]) -> str:
    # Only words with accents tell code pages apart, and a table has few of them.
    sample = b" ".join(dict.fromkeys(islice(_accented_words(stream), _WORDS_SAMPLED)))
    runs_of_accents = len(re.findall(rb"[\x80-\xff]{3}", sample))
    # On so little Latin text a detector is worse than the commonest code page.
    if not runs_of_accents and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return _WESTERN
    best = from_bytes(sample, cp_exclusion=["utf_16_be", "utf_16_le", "utf_32_be", "utf_32_le"]).best()
    return best.encoding if best else _WESTERN


def _accented_words(stream: IO[bytes]) -> Iterator[bytes]:
    for chunk in _chunks(stream):
        for word in () if chunk.isascii() else re.finditer(rb"[\x80-\xff][\x40-\xff ]{0,80}", chunk):
            lead = chunk[max(0, word.start() - 40) : word.start()]
            yield re.split(rb"[^A-Za-z ]", lead)[-1] + word[0]
