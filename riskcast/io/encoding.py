"""A text file's bytes as UTF-8 with plain line ends, in blocks of whole lines."""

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
_HEAD_BYTES, _LONGEST_LINE = 4096, 2**24
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_RARE_IN_TEXT = re.compile(rb"[\x01-\x08\x0e-\x19]")
_WORDS_SAMPLED = 2000


def to_utf8(content: bytes) -> bytes:
    return b"".join(read_blocks(io.BytesIO(content), ReadState(FileOptions())))


def read_blocks(stream: IO[bytes], intake: ReadState) -> Iterator[bytes]:
    """Every block ends with a line end."""
    encoding = intake.options.encoding or _marked_encoding(stream) or _unmarked_encoding(stream, intake)
    intake.reading.encoding, rest = encoding, b""
    for at, piece in enumerate(_recoded(stream, encoding)):
        if at == 0:
            _refuse_binary(piece[:_HEAD_BYTES])
            piece = re.sub(rb"\A(?:\xef\xbb\xbf)+", b"", piece[:_HEAD_BYTES]) + piece[_HEAD_BYTES:]
        # A carriage return at the very end may be half of a line end.
        text = (whole := rest + piece).rstrip(b"\r")
        block, end, rest = _plain_line_ends(text).rpartition(b"\n")
        rest += whole[len(text) :]
        if len(rest) > _LONGEST_LINE:
            raise InputError("too_large", f"A line is over {_LONGEST_LINE:,} bytes long. Write one row to a line.")
        if end:
            yield block + end
    if rest := rest.rstrip(b"\x1a\r"):
        yield rest + b"\n"


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """The last is empty."""
    stream.seek(0)
    while piece := stream.read(BLOCK_BYTES):
        yield piece
    yield b""


def _recoded(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    try:
        # Unlike a bare decoder, this turns away codecs that are not for text, such as zlib.
        io.TextIOWrapper(io.BytesIO(), encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
        for piece in _pieces(stream):
            yield decoder.decode(piece, not piece).encode()
    except (ValueError, LookupError) as error:
        detail = f"The file cannot be read as {quote(encoding)}. Save it as UTF-8, or name its `encoding`."
        raise unreadable(detail) from error


def _refuse_binary(head: bytes) -> None:
    # Zeros may pad a cell, but no line starts with one.
    if len(_RARE_IN_TEXT.findall(head)) > 4 or b"\n\0" in b"\n" + head:
        raise unreadable("The file is not text, xlsx or Parquet. Save it as one of those.")


def _plain_line_ends(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _marked_encoding(stream: IO[bytes]) -> str | None:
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


def _unmarked_encoding(stream: IO[bytes], intake: ReadState) -> str:
    """UTF-8, unless a byte anywhere in the file says otherwise."""
    stream.seek(0)
    _refuse_binary(stream.read(_HEAD_BYTES))
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for piece in _pieces(stream):
            decoder.decode(piece, not piece)
    except UnicodeDecodeError as error:
        _refuse_damaged_utf8(stream, stream.tell() - len(error.object) + error.start)
        guess = _guess_code_page(stream)
        detail = f"The file is not UTF-8 and was read as {guess}. If accents look wrong, name its `encoding`."
        intake.warn("encoding_guessed", detail)
        return guess
    return "utf-8"


def _refuse_damaged_utf8(stream: IO[bytes], position: int) -> None:
    """Reading it in a code page would garble every accent that is sound."""
    sound = damaged = 0
    line, marked = 1, False
    for at, piece in enumerate(_pieces(stream)):
        marked |= at == 0 and piece.startswith(codecs.BOM_UTF8)
        line += _plain_line_ends(piece[: max(0, position - at * BLOCK_BYTES)]).count(b"\n")
        text = piece.decode(errors="ignore")
        sound += len(text) - len(text.encode("ascii", "ignore"))
        damaged += len(piece) - len(text.encode())
    if marked or sound > damaged:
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
    best = from_bytes(sample).best()
    return best.encoding if best else _WESTERN


def _accented_words(stream: IO[bytes]) -> Iterator[bytes]:
    for piece in _pieces(stream):
        for word in () if piece.isascii() else re.finditer(rb"[\x80-\xff][\x40-\xff ]{0,80}", piece):
            lead = piece[max(0, word.start() - 40) : word.start()]
            yield re.split(rb"[^A-Za-z ]", lead)[-1] + word[0]
