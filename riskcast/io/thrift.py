"""Thrift's compact protocol, in which Parquet writes its footer and its pages' headers."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_LONG_LIST = 15


def read_struct(stream: IO[bytes]) -> dict[int, Any]:
    """Its fields by number. Integers, lists and structs are decoded. Any other value is skipped, and gives None."""
    return {
        number: kind == _TRUE if kind in (_TRUE, _FALSE) else _read_value(stream, kind)
        for number, kind in _field_headers(stream)
    }


class Encoded(NamedTuple):
    """A value as it was written, so that what is not edited is copied without being understood."""

    kind: int
    content: bytes

    def integer(self) -> int:
        return int(_read_value(io.BytesIO(self.content), self.kind))

    def fields(self) -> dict[int, "Encoded"]:
        stream = io.BytesIO(self.content)
        return {
            number: Encoded(kind, b"") if kind in (_TRUE, _FALSE) else _take(stream, kind)
            for number, kind in _field_headers(stream)
        }

    def items(self) -> list["Encoded"]:
        count, kind = _list_header(stream := io.BytesIO(self.content))
        return [_take(stream, kind) for _ in range(count)]


def as_struct(content: bytes) -> Encoded:
    return Encoded(_STRUCT, content)


def encode_i64(number: int) -> Encoded:
    """`number` must not be negative."""
    return Encoded(_I64, _varint(2 * number))


def encode_struct(fields: Mapping[int, Encoded]) -> Encoded:
    parts, previous = [], 0
    for number, (kind, content) in sorted(fields.items()):
        delta, previous = number - previous, number
        parts += [bytes([16 * delta + kind]) if delta < 16 else bytes([kind]) + _varint(2 * number), content]
    return Encoded(_STRUCT, b"".join([*parts, b"\0"]))


def encode_structs(items: Sequence[Encoded]) -> Encoded:
    count = len(items)
    header = bytes([16 * min(count, _LONG_LIST) + _STRUCT]) + (_varint(count) if count >= _LONG_LIST else b"")
    return Encoded(_LIST, b"".join([header, *(each.content for each in items)]))


def _field_headers(stream: IO[bytes]) -> Iterator[tuple[int, int]]:
    """Each field's number and type. The caller reads its value before asking for the next."""
    number = 0
    while header := stream.read(1)[0]:
        delta, kind = divmod(header, 16)
        number = number + delta if delta else _read_value(stream, _I16)
        yield number, kind


def _list_header(stream: IO[bytes]) -> tuple[int, int]:
    count, kind = divmod(stream.read(1)[0], 16)
    return _read_varint(stream) if count == _LONG_LIST else count, kind


def _take(stream: IO[bytes], kind: int) -> Encoded:
    start = stream.tell()
    _read_value(stream, kind)
    size = stream.tell() - start
    stream.seek(start)
    return Encoded(kind, stream.read(size))


def _read_value(stream: IO[bytes], kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        zigzag = _read_varint(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _STRUCT:
        return read_struct(stream)
    if kind in (_LIST, _SET):
        count, kind = _list_header(stream)
        return [_read_value(stream, kind) for _ in range(count)]
    size = _read_varint(stream) if kind == _BINARY else {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind]
    if size:
        stream.seek(size - 1, os.SEEK_CUR)
        if not stream.read(1):
            raise ValueError("a value runs past the end")
    return None


def _read_varint(stream: IO[bytes]) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise ValueError("endless number")


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 128:
        number, digit = divmod(number, 128)
        digits.append(128 + digit)
    return bytes([*digits, number])
