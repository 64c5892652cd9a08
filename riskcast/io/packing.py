"""Gzip and zip, unpacked to a temporary file so that no size of file can fill the memory."""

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
_PIECE_BYTES = 2**20
_DEEPEST = 3
# Real tables shrink 5 to 30 times. Below the floor, a file is harmless however well it packs.
_MOST_SHRINKAGE, _SHRINKAGE_FLOOR = 200, 2**26
_LONGEST_DIRECTORY = 2**22
_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, OverflowError)
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_DATA = re.compile(r"\.(?:csv|tsv|psv|tab|txt|dat|xls[xm]?|parquet|pq|jsonl|ndjson|gz|zip)$", re.IGNORECASE)
_PAPERS = re.compile(r"(?:^|/)(?:read[ _-]?me|licen[cs]e|notice)[^/]*$", re.IGNORECASE)


@contextmanager
def unpacked(stream: IO[bytes], intake: ReadState) -> Iterator[IO[bytes]]:
    """The file inside any layers of gzip and zip. A workbook, though it is a zip archive, is left whole."""
    packed_size = size_of(stream)
    with ExitStack() as files:
        for _ in range(_DEEPEST + 1):
            intake.check_size(size_of(stream))
            if (pieces := _unpack(stream, packed_size, intake)) is None:
                yield stream
                return
            packed, stream = stream, files.enter_context(TemporaryFile())
            for piece in pieces:
                _check_growth(stream.tell() + len(piece), min(packed.tell(), packed_size), intake)
                stream.write(piece)
        raise unreadable("The file is packed too many times over. Unpack it first.")


def size_of(stream: IO[bytes]) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def head_of(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(512)
    stream.seek(0)
    return head


def open_zip(stream: IO[bytes]) -> ZipFile:
    with _refusing_damage("zip archive or workbook"):
        return ZipFile(_Rationed(stream))


def read_member(archive: ZipFile, member: ZipInfo) -> Iterator[bytes]:
    """Its bytes, which are sure to be as many as the archive declares."""
    if member.flag_bits & 1:
        raise unreadable("The zip archive is protected by a password. Unpack it first.")
    # Python unpacks the other methods with no bound on memory.
    if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise unreadable("The zip archive is not packed by the usual method, Deflate. Unpack it first, or use gzip.")
    # Asking for a byte too many shows up a member that runs on past its declared size.
    longer = copy(member)
    longer.file_size += 1
    with _refusing_damage("zip archive or workbook"), archive.open(longer) as content:
        size = 0
        while piece := content.read(_PIECE_BYTES):
            size += len(piece)
            yield piece
        if size != member.file_size:
            raise BadZipFile


def _unpack(stream: IO[bytes], packed_size: int, intake: ReadState) -> Iterator[bytes] | None:
    head, reading = head_of(stream), intake.reading
    if head.startswith(GZIP):
        reading.compression = reading.compression or "gzip"
        return _gunzip(stream)
    if not head.startswith(ZIP):
        return None
    archive = open_zip(stream)
    if {"[content_types].xml", "xl/workbook.xml", "mimetype"} & {name.lower() for name in archive.namelist()}:
        _check_growth(sum(member.file_size for member in archive.infolist()), packed_size, intake)
        return None
    member = _choose_member(archive, None if reading.member else intake.options.member)
    _check_growth(member.file_size, packed_size, intake)
    reading.compression, reading.member = reading.compression or "zip", reading.member or member.filename
    return read_member(archive, member)


def _gunzip(stream: IO[bytes]) -> Iterator[bytes]:
    with _refusing_damage("gzip file"), gzip.GzipFile(fileobj=stream, mode="rb") as content:
        while piece := content.read(_PIECE_BYTES):
            yield piece


def _choose_member(archive: ZipFile, wanted: str | None) -> ZipInfo:
    files = [each for each in archive.infolist() if not _CLUTTER.search(each.filename)]
    if not files:
        raise unreadable("The zip archive holds no file. Pack the data again.")
    if wanted:
        found = [each for each in archive.infolist() if each.filename == wanted]
        found = found or [each for each in files if each.filename.endswith(f"/{wanted}")]
    else:
        found = [each for each in files if _DATA.search(each.filename) and not _PAPERS.search(each.filename)] or files
    if len(found) == 1:
        return found[0]
    names = list_some((quote(each.filename) for each in found or files), len(found or files), 10)
    if found:
        raise InputError("ambiguous_file", f"The zip archive holds several files. Set `member` to one of {names}.")
    raise unreadable(f"The zip archive has no file {quote(wanted)}. Set `member` to one of {names}.")


def _check_growth(size: int, packed_size: int, intake: ReadState) -> None:
    intake.check_size(size)
    if size > max(_SHRINKAGE_FLOOR, _MOST_SHRINKAGE * packed_size):
        detail = f"The file is over {_MOST_SHRINKAGE} times its size once unpacked, as no real table is."
        raise InputError("too_large", f"{detail} If it is one, send it as plain CSV.")


@contextmanager
def _refusing_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise unreadable(f"The {kind} is damaged or cut short. Save it again.") from error


class _Rationed:
    """`ZipFile` takes in an archive's whole directory with one read, and then makes an object of every entry."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._read, self.seek, self.tell, self.seekable = stream.read, stream.seek, stream.tell, stream.seekable

    def read(self, size: int = -1) -> bytes:
        if size > _LONGEST_DIRECTORY:
            raise InputError("too_large", "The zip archive lists too many files. Pack the data file alone.")
        return self._read(size)
