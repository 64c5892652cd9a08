"""What a Parquet file's pages will unpack to. Polars sets aside whatever a page claims, or else ends the process."""

import io
import os
from collections.abc import Iterator
from typing import IO, Any

_LONGEST_FOOTER = 2**26
# Fields of the format's Thrift structures, by number.
_ROWS, _ROW_GROUPS, _COLUMNS, _COLUMN_FACTS = 3, 4, 1, 3
_CHUNK_VALUES, _CHUNK_SIZE, _FIRST_DATA_PAGE, _DICTIONARY_PAGE = 5, 7, 9, 11
_UNPACKED_SIZE, _PACKED_SIZE, _DATA_FACTS, _DICTIONARY_FACTS, _DATA_FACTS_V2, _VALUES = 2, 3, 5, 7, 8, 1
# Types of Thrift's compact protocol.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_BYTES_PER_ENTRY = 16


def page_sizes(stream: IO[bytes]) -> Iterator[int]:
    """Raises `ValueError` if the file is damaged."""
    try:
        end = stream.seek(-8, os.SEEK_END)
        length = int.from_bytes(stream.read(4), "little")
        _require(stream.read(4) == b"PAR1" and length <= min(end, _LONGEST_FOOTER))
        stream.seek(end - length)
        footer = _struct(io.BytesIO(stream.read(length)))
        groups = footer[_ROW_GROUPS]
        chunks = [(column[_COLUMN_FACTS], group[_ROWS]) for group in groups for column in group[_COLUMNS]]
        _require(sum(abs(group[_ROWS]) for group in groups) == footer[_ROWS])
        _require(sum(abs(chunk[_CHUNK_SIZE]) for chunk, _ in chunks) <= end)
        for chunk, rows in chunks:
            _require(0 <= rows <= chunk[_CHUNK_VALUES])
            yield from _pages(stream, chunk)
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError("not Parquet") from error


def _pages(stream: IO[bytes], chunk: dict[int, Any]) -> Iterator[int]:
    start = chunk.get(_DICTIONARY_PAGE) or chunk[_FIRST_DATA_PAGE]
    stop, values_left = start + chunk[_CHUNK_SIZE], chunk[_CHUNK_VALUES]
    while values_left and start < stop:
        stream.seek(start)
        header = _struct(stream)
        entries, *values = (
            header.get(at, {_VALUES: 0})[_VALUES] for at in (_DICTIONARY_FACTS, _DATA_FACTS, _DATA_FACTS_V2)
        )
        _require(min(header[_UNPACKED_SIZE], header[_PACKED_SIZE], entries, *values) >= 0)
        start, values_left = stream.tell() + header[_PACKED_SIZE], values_left - sum(values)
        yield max(header[_UNPACKED_SIZE], _BYTES_PER_ENTRY * entries)
    _require(values_left == 0)


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("The file's counts do not agree.")


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    fields, number = {}, 0
    while lead := stream.read(1)[0]:
        step, kind = divmod(lead, 16)
        number = number + step if step else _value(stream, _I16)
        fields[number] = kind == _TRUE if kind in (_TRUE, _FALSE) else _value(stream, kind)
    return fields


def _value(stream: IO[bytes], kind: int) -> Any:
    """Whole numbers, lists and structures. Any other value is stepped over."""
    if kind in (_I16, _I32, _I64):
        zigzag = _unsigned(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _STRUCT:
        return _struct(stream)
    if kind in (_LIST, _SET):
        count, kind = divmod(stream.read(1)[0], 16)
        return [_value(stream, kind) for _ in range(_unsigned(stream) if count == 15 else count)]
    if size := _unsigned(stream) if kind == _BINARY else {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind]:
        stream.seek(size - 1, os.SEEK_CUR)
        _require(stream.read(1))
    return None


def _unsigned(stream: IO[bytes]) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise ValueError("endless number")
