"""A text file's bytes as UTF-8 with plain line ends."""

import codecs
import re
from itertools import islice

from charset_normalizer import from_bytes

from riskcast.errors import InputError, quote

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_RARE_IN_TEXT = re.compile(r"[\x00-\x08\x0e-\x19]")


def to_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """The re-encoded bytes and, if nothing in the file marked its encoding, the one that was guessed."""
    guess = None
    encoding = encoding or _marked_encoding(content)
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise
            _refuse_damaged_utf8(content, error.start)
            encoding = guess = _guess_code_page(content)
            text = content.decode(guess)
        encoded = text.lstrip("\ufeff").rstrip("\x1a").encode()
    except (UnicodeError, LookupError) as error:
        detail = f"The file cannot be read as {quote(encoding)}. Save it as UTF-8, or name its `encoding`."
        raise InputError("unreadable_file", detail) from error
    if _RARE_IN_TEXT.search(text, 0, 4096):
        raise InputError("unreadable_file", "The file is not text or Parquet. Save it as CSV or Parquet.")
    if b"\r" in encoded:
        encoded = re.sub(rb"\r+\n", b"\n", encoded).replace(b"\r", b"\n")
    return encoded, guess


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = content[:512]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return None


def _refuse_damaged_utf8(content: bytes, position: int) -> None:
    """Reading it in a code page would garble every accent that is sound."""
    text = content.decode(errors="replace")
    damaged = text.count("\ufffd")
    if content.startswith(codecs.BOM_UTF8) or len(text) - len(text.encode("ascii", "ignore")) > 2 * damaged:
        line = len(content[: position + 1].splitlines())
        detail = f"The file is UTF-8 except for a byte at line {line}. Correct that line, or name the `encoding`."
        raise InputError("unreadable_file", detail)


def _guess_code_page(content: bytes) -> str:
    # Only words with accents tell code pages apart, and a table has few of them.
    accented = re.finditer(rb"[A-Za-z ]{0,40}[\x80-\xff][\x40-\xff ]{0,80}", content)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(accented, 2000)))
    runs_of_accents = len(re.findall(rb"[\x80-\xff]{3}", sample))
    # On so little Latin text a detector is worse than the commonest code page.
    if not runs_of_accents and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return _WESTERN
    best = from_bytes(sample).best()
    return best.encoding if best else _WESTERN
