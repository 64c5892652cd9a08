"""The uncompressed sizes that a Parquet file's pages claim. Polars allocates that much, or aborts the process.

Parsed by hand, since polars and pyarrow do not expose page headers, and fastparquet would bring in pandas.
"""

import io
import os
from collections.abc import Iterator
from typing import IO, Any

from riskcast.io.thrift import read_struct

_MAX_FOOTER_BYTES = 2**26
# Field numbers in parquet.thrift: of FileMetaData, RowGroup and ColumnChunk,
_NUM_ROWS = 3
_ROW_GROUPS = 4
_COLUMNS = 1
_META_DATA = 3
# of ColumnMetaData,
_CHUNK_NUM_VALUES = 5
_TOTAL_COMPRESSED_SIZE = 7
_DATA_PAGE_OFFSET = 9
_DICTIONARY_PAGE_OFFSET = 11
# and of PageHeader and the headers inside it.
_UNCOMPRESSED_SIZE = 2
_COMPRESSED_SIZE = 3
_DATA_HEADER = 5
_DICTIONARY_HEADER = 7
_DATA_HEADER_V2 = 8
_PAGE_NUM_VALUES = 1
_BYTES_PER_ENTRY = 16


def page_sizes(stream: IO[bytes]) -> Iterator[int]:
    """Raises `ValueError` if the file is damaged."""
    try:
        end = stream.seek(-8, os.SEEK_END)
        length = int.from_bytes(stream.read(4), "little")
        _require(stream.read(4) == b"PAR1" and length <= min(end, _MAX_FOOTER_BYTES))
        stream.seek(end - length)
        footer = read_struct(io.BytesIO(stream.read(length)))
        groups = footer[_ROW_GROUPS]
        chunks = [(column[_META_DATA], group[_NUM_ROWS]) for group in groups for column in group[_COLUMNS]]
        _require(sum(abs(group[_NUM_ROWS]) for group in groups) == footer[_NUM_ROWS])
        _require(sum(abs(chunk[_TOTAL_COMPRESSED_SIZE]) for chunk, _ in chunks) <= end)
        for chunk, rows in chunks:
            _require(0 <= rows <= chunk[_CHUNK_NUM_VALUES])
            yield from _pages(stream, chunk)
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError("not Parquet") from error


def _pages(stream: IO[bytes], chunk: dict[int, Any]) -> Iterator[int]:
    start = chunk.get(_DICTIONARY_PAGE_OFFSET) or chunk[_DATA_PAGE_OFFSET]
    stop = start + chunk[_TOTAL_COMPRESSED_SIZE]
    values_left = chunk[_CHUNK_NUM_VALUES]
    while values_left and start < stop:
        stream.seek(start)
        header = read_struct(stream)
        entries, *values = (
            header.get(at, {_PAGE_NUM_VALUES: 0})[_PAGE_NUM_VALUES]
            for at in (_DICTIONARY_HEADER, _DATA_HEADER, _DATA_HEADER_V2)
        )
        _require(min(header[_UNCOMPRESSED_SIZE], header[_COMPRESSED_SIZE], entries, *values) >= 0)
        start = stream.tell() + header[_COMPRESSED_SIZE]
        values_left -= sum(values)
        yield max(header[_UNCOMPRESSED_SIZE], _BYTES_PER_ENTRY * entries)
    _require(values_left == 0)


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("The file's counts do not agree.")
