"""Decompresses gzip and zip to a temporary file, so that a large file or a zip bomb cannot fill the memory."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from tempfile import TemporaryFile
from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from riskcast.errors import InputError, list_some, quote
from riskcast.io.reading import ReadState, unreadable

GZIP, ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_CHUNK_BYTES = 2**20
_MAX_NESTING = 3
# Real tables compress 5 to 30 times. A small file is harmless whatever its ratio.
_MAX_RATIO, _RATIO_CHECKED_FROM = 200, 2**26
_MAX_DIRECTORY_BYTES = 2**22
_CORRUPTION_ERRORS = (BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, OverflowError)
_SYSTEM_FILES = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_DATA_FILES = re.compile(r"\.(?:csv|tsv|psv|tab|txt|dat|xls[xm]?|parquet|pq|jsonl|ndjson|gz|zip)$", re.IGNORECASE)
_DOCUMENT_FILES = re.compile(r"(?:^|/)(?:read[ _-]?me|licen[cs]e|notice)[^/]*$", re.IGNORECASE)


@contextmanager
def decompressed(stream: IO[bytes], state: ReadState) -> Iterator[IO[bytes]]:
    """The file inside any layers of gzip and zip. A workbook, though it is a zip archive, is left whole."""
    compressed_size = stream_size(stream)
    with ExitStack() as files:
        for _ in range(_MAX_NESTING + 1):
            state.check_size(stream_size(stream))
            if (chunks := _decompress_layer(stream, compressed_size, state)) is None:
                yield stream
                return
            compressed = stream
            stream = files.enter_context(TemporaryFile())
            for chunk in chunks:
                _check_ratio(stream.tell() + len(chunk), min(compressed.tell(), compressed_size), state)
                stream.write(chunk)
        raise unreadable("The file is packed too many times over. Unpack it first.")


def stream_size(stream: IO[bytes]) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def peek(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(512)
    stream.seek(0)
    return head


def open_zip(stream: IO[bytes]) -> ZipFile:
    with _translate_errors("zip archive or workbook"):
        return ZipFile(_BoundedReader(stream))


def read_member(archive: ZipFile, member: ZipInfo) -> Iterator[bytes]:
    """The member's bytes. It is refused as damaged unless their number is what the archive declares."""
    if member.flag_bits & 1:
        raise unreadable("The zip archive is protected by a password. Unpack it first.")
    # Python unpacks the other methods with no bound on memory.
    if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise unreadable("The zip archive is not packed by the usual method, Deflate. Unpack it first, or use gzip.")
    # Asking for a byte too many shows up a member that runs on past its declared size.
    longer = copy(member)
    longer.file_size += 1
    with _translate_errors("zip archive or workbook"), archive.open(longer) as content:
        size = 0
        while chunk := content.read(_CHUNK_BYTES):
            size += len(chunk)
            yield chunk
        if size != member.file_size:
            raise BadZipFile


def _decompress_layer(stream: IO[bytes], compressed_size: int, state: ReadState) -> Iterator[bytes] | None:
    head, reading = peek(stream), state.reading
    if head.startswith(GZIP):
        reading.compression = reading.compression or "gzip"
        return _gunzip(stream)
    if not head.startswith(ZIP):
        return None
    archive = open_zip(stream)
    if {"[content_types].xml", "xl/workbook.xml", "mimetype"} & {name.lower() for name in archive.namelist()}:
        _check_ratio(sum(member.file_size for member in archive.infolist()), compressed_size, state)
        return None
    member = _choose_member(archive, None if reading.member else state.options.member)
    _check_ratio(member.file_size, compressed_size, state)
    reading.compression = reading.compression or "zip"
    reading.member = reading.member or member.filename
    return read_member(archive, member)


def _gunzip(stream: IO[bytes]) -> Iterator[bytes]:
    with _translate_errors("gzip file"), gzip.GzipFile(fileobj=stream, mode="rb") as content:
        while chunk := content.read(_CHUNK_BYTES):
            yield chunk


def _choose_member(archive: ZipFile, wanted: str | None) -> ZipInfo:
    files = [each for each in archive.infolist() if not _SYSTEM_FILES.search(each.filename)]
    if not files:
        raise unreadable("The zip archive holds no file. Pack the data again.")
    if wanted:
        found = [each for each in archive.infolist() if each.filename == wanted]
        found = found or [each for each in files if each.filename.endswith(f"/{wanted}")]
    else:
        found = [
            each for each in files if _DATA_FILES.search(each.filename) and not _DOCUMENT_FILES.search(each.filename)
        ] or files
    if len(found) == 1:
        return found[0]
    names = list_some((quote(each.filename) for each in found or files), len(found or files), 10)
    if found:
        raise InputError("ambiguous_file", f"The zip archive holds several files. Set `member` to one of {names}.")
    raise unreadable(f"The zip archive has no file {quote(wanted)}. Set `member` to one of {names}.")


def _check_ratio(size: int, compressed_size: int, state: ReadState) -> None:
    state.check_size(size)
    if size > max(_RATIO_CHECKED_FROM, _MAX_RATIO * compressed_size):
        detail = f"The file is over {_MAX_RATIO} times its size once unpacked, as no real table is."
        raise InputError("too_large", f"{detail} If it is one, send it as plain CSV.")


@contextmanager
def _translate_errors(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _CORRUPTION_ERRORS as error:
        raise unreadable(f"The {kind} is damaged or cut short. Save it again.") from error


class _BoundedReader:
    """Limits the size of one read: `ZipFile` reads the whole directory at once, and makes an object of each entry."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._read = stream.read
        self.seek = stream.seek
        self.tell = stream.tell
        self.seekable = stream.seekable

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY_BYTES:
            raise InputError("too_large", "The zip archive lists too many files. Pack the data file alone.")
        return self._read(size)
