"""Statuses and levels are compared as text, in a spec and in the data alike."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

Meaning = TypeVar("Meaning")

BLANKS = ("", ".", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n")

_ANSWERS = {"y": "yes", "true": "yes", "n": "no", "false": "no"}
# These are answers only where every other code is one: 1 may be a grade, and F a sex.
_SHORT_ANSWERS = {"1": "yes", "t": "yes", "0": "no", "f": "no"}
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d_]{2})[ _-]+(?=[^\W_])|(?<=\d)[ _-]+(?=[^\W\d_]{2})")
_MARKS = re.compile("[ _.,'’\u0300-\u036f]")
_LEADING_ZEROS = re.compile(r"^0+(?=\d+$)")
_WORDS_AND_STOP = re.compile(r"[^.]*[^\W\d]{3}\.")
_DECIMAL = re.compile(r"(-?\d+)(?:\.|,(?!\d{3}$))(\d*?)0*")
# Full-width forms are their plain letters and digits, and what cannot be seen is not there.
_PLAIN_FORMS = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | dict.fromkeys((0, 0xAD, 0x200B, 0xFEFF))
# By name, since pandas may not be installed.
_BLANK_TYPES = ("NoneType", "NAType", "NaTType")


def code_text(cell: Any) -> str:
    """A cell as a code: 2, 2.0 and " 2 " are all "2", and a blank is ""."""
    if type(cell) is int or (type(cell) is str and cell.isascii() and cell.isalnum()):
        return str(cell)
    if type(cell).__name__ in _BLANK_TYPES or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return np.format_float_positional(cell, trim="-")
    text = " ".join(unicodedata.normalize("NFC", str(cell).translate(_PLAIN_FORMS)).split())
    if decimal := _DECIMAL.fullmatch(text):
        return f"{decimal[1]}.{decimal[2]}" if decimal[2] else decimal[1]
    return text[:-1] if _WORDS_AND_STOP.fullmatch(text) else text


def code_key(cell: Any) -> str:
    """Two cells are the same code when their keys are equal."""
    return code_text(cell).casefold()


def means_blank(text: str) -> bool:
    """Whether a level may be a way to write a blank. "None" is too often a real one."""
    return (key := text.casefold()) in BLANKS and key != "none"


def loose_key(cell: Any) -> str:
    """Equal for two spellings of one code: "used_car" and "Used Car", 01 and 1, or Y and yes. A and A- stay apart."""
    key = _LEADING_ZEROS.sub("", _BETWEEN_WORDS.sub("", code_key(cell)))
    return _ANSWERS.get(key, key)


def key_among(codes: Collection[str]) -> Callable[[Any], str]:
    """`loose_key`, and if these codes are just a yes and a no, with 1 and 0 as two more of their spellings."""
    keys = {loose_key(code) for code in codes if not means_blank(code)} - {"other", "unknown"}
    return _answer_key if {_SHORT_ANSWERS.get(key, key) for key in keys} == {"yes", "no"} else loose_key


def rough_key(cell: Any) -> str:
    """Equal for codes that may well be one, but not for certain: Café and cafe, or U.S. and US."""
    key = _answer_key(cell)
    return key if any(map(str.isdigit, key)) else _MARKS.sub("", unicodedata.normalize("NFD", key)) or key


def _answer_key(cell: Any) -> str:
    return _SHORT_ANSWERS.get(key := loose_key(cell), key)


class CodeBook(Generic[Meaning]):
    """What some codes mean. A cell that is none of them means what it is another spelling of, if that is one thing."""

    def __init__(self, meanings: Mapping[str, Meaning]) -> None:
        self._exact = {code_key(code): meaning for code, meaning in meanings.items()}
        self._meanings = meanings

    def get(self, cell: Any, default: Meaning) -> Meaning:
        if (key := code_key(cell)) in self._exact:
            return self._exact[key]
        key_of, loose = self._loose
        found = loose.get(key_of(cell), ())
        return next(iter(found)) if len(found) == 1 else default

    @cached_property
    def _loose(self) -> tuple[Callable[[Any], str], dict[str, set[Meaning]]]:
        key_of, loose = key_among(self._meanings), dict[str, set[Meaning]]()
        for code, meaning in self._meanings.items():
            loose.setdefault(key_of(code), set()).add(meaning)
        return key_of, loose
