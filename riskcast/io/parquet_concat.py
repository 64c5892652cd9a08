"""Joins Parquet files of one schema into one file, as a stream and without unpacking their rows.

Polars writes a file only from start to end in threads of its own, which a slow reader would hold up. Here the files'
pages follow one another as they are, and one footer then lists all their row groups.
"""

from collections.abc import Iterable, Iterator

from riskcast.io.thrift import Encoded, as_struct, encode_i64, encode_struct, encode_structs

MAGIC = b"PAR1"
TRAILER_BYTES = 8
"""A file ends with the length of its footer, and then `MAGIC`."""

# Field numbers in parquet.thrift: of FileMetaData,
_NUM_ROWS, _ROW_GROUPS = 3, 4
# of RowGroup,
_COLUMNS, _GROUP_OFFSET, _ORDINAL = 1, 5, 7
# of ColumnChunk,
_CHUNK_OFFSET, _META_DATA = 2, 3
# and the offsets in ColumnMetaData: of the data, index and dictionary pages, and of the Bloom filter.
_PAGE_OFFSETS = (9, 10, 11, 14)


def footer_size(ending: bytes) -> int:
    """With the trailer, which `ending` must hold."""
    return int.from_bytes(ending[-TRAILER_BYTES : -len(MAGIC)], "little") + TRAILER_BYTES


def concat_parquet(files: Iterable[bytes]) -> Iterator[bytes | memoryview]:
    """There must be at least one file."""
    groups: list[Encoded] = []
    footer: dict[int, Encoded] = {}
    rows = shift = 0
    yield MAGIC
    for file in files:
        end = len(file) - footer_size(file)
        footer = as_struct(file[end:]).fields()
        groups += (_moved_group(each, shift) for each in footer[_ROW_GROUPS].items())
        rows += footer[_NUM_ROWS].integer()
        shift += end - len(MAGIC)
        yield memoryview(file)[len(MAGIC) : end]
    whole = encode_struct(footer | {_NUM_ROWS: encode_i64(rows), _ROW_GROUPS: encode_structs(groups)}).content
    yield whole + len(whole).to_bytes(4, "little") + MAGIC


def _moved_group(group: Encoded, shift: int) -> Encoded:
    fields = _moved(group, [_GROUP_OFFSET], shift)
    fields.pop(_ORDINAL, None)
    return encode_struct(
        fields | {_COLUMNS: encode_structs([_moved_column(each, shift) for each in fields[_COLUMNS].items()])}
    )


def _moved_column(column: Encoded, shift: int) -> Encoded:
    """Its optional indexes of pages are left out, since they hold offsets of their own."""
    fields = _moved(column, [_CHUNK_OFFSET], shift)
    meta_data = encode_struct(_moved(fields[_META_DATA], _PAGE_OFFSETS, shift))
    return encode_struct({_CHUNK_OFFSET: fields[_CHUNK_OFFSET], _META_DATA: meta_data})


def _moved(struct: Encoded, offsets: Iterable[int], shift: int) -> dict[int, Encoded]:
    """An offset of 0 stands for none."""
    fields = struct.fields()
    return fields | {at: encode_i64(old + shift) for at in offsets if at in fields and (old := fields[at].integer())}
