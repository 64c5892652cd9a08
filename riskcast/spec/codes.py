"""Statuses and levels are compared as text, in a spec and in the data alike."""

import math
import re
import unicodedata
from typing import Any

import numpy as np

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
