"""Codes that stand for "unknown" among real numbers, such as 999, -9, or 0 in a credit score.

A placeholder looks like one, and stands apart from the real values. The less it looks like one, the further apart it
must stand. How common it is hardly matters, so most of the test is on the distinct values.
"""

import re
from collections.abc import Iterator

import numpy as np

from riskcast.errors import Notice, list_some, quote
from riskcast.numerics.arrays import Floats, Ints

_MOST_AT_AN_END = 9
_TAIL = 5
_SAMPLE = 50_000
# With fewer distinct values a column may be a scale, a flag or a menu of terms, on which any gap is natural.
_MEASURED = 12

_NINES = re.compile(r"9{3,}(\.9+)?|99\.9+")
_LIKELY = re.compile(r"9{2,}\.9+|9{2,}[0-9]|9{3,}0+|7{3,}|8{3,}|99")
_POSSIBLE = re.compile(r"9[5-8]|9\.9+|([1-9])\1+(\.\1+)?|[19]0{3,}|255|3276[78]|65535|214748364[78]")


def find_placeholders(values: Floats) -> list[float]:
    """In rising order. NaN is ignored."""
    if len(values) > 2 * _SAMPLE:
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        # Only a code at an end needs every value, to measure its gap.
        if not _may_be_code(high) and not (low < 0 and _may_be_code(low)):
            values = np.append(values[:: len(values) // _SAMPLE], [low, high])
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    start, stop = 0, len(distinct)
    # Codes at one end stretch the range by which those at the other are judged, and may hide nearer ones.
    while stop - start > 2:
        rest, sizes = distinct[start:stop], counts[start:stop]
        if above := _at_top(rest, sizes):
            stop -= above
        elif below := _at_top(-rest[::-1], sizes[::-1]) or _negative(rest, sizes) or _zero(rest, sizes):
            start += below
        else:
            break
    inside = _spikes(distinct[start:stop], counts[start:stop])
    return [*distinct[:start].tolist(), *inside, *distinct[stop:].tolist()]


def placeholder_notices(name: str, values: Floats, repair: str) -> Iterator[Notice]:
    """At most one, for the column of this name."""
    if found := find_placeholders(values):
        known = np.count_nonzero(~np.isnan(values))
        shares = (f"{'-' * (code < 0)}{_digits(code)} ({100 * np.sum(values == code) / known:.3g}%)" for code in found)
        detail = (
            f"Column {quote(name)} has values that look like codes for 'unknown': {list_some(shares, len(found), 9)}."
        )
        yield Notice("placeholder_values", f"{detail} {repair}")


def _digits(value: float) -> str:
    """Of a fraction, only those that single precision keeps."""
    return f"{abs(value):.15g}" if value % 1 == 0 else f"{abs(value):.7g}"


def _may_be_code(value: float) -> bool:
    digits = _digits(value)
    return value == 9 or value in range(-9, 0) or bool(_LIKELY.fullmatch(digits) or _POSSIBLE.fullmatch(digits))


def _at_top(distinct: Floats, counts: Ints) -> int:
    """How many of the greatest values are codes."""
    likely = False
    for taken in range(1, min(_MOST_AT_AN_END, len(distinct) - 2) + 1):
        code, rest = distinct[-taken], distinct[:-taken]
        digits, gap = _digits(code), code - rest[-1]
        # Scaled so that a heavy tail, whose values lie ever further apart, expects a long step to the next.
        tail = rest[-_TAIL:]
        step = (tail[-1] - tail[0]) * (max(tail[-1] / tail[0], 1) ** 0.5 if tail[0] > 0 and len(rest) > _TAIL else 1)
        if code <= 0:
            return 0
        if _LIKELY.fullmatch(digits):
            likely = True
            apart = gap > (1 if code > 99 and counts[-taken] > 1 else 3) * step and gap > 0.1 * code
        elif _POSSIBLE.fullmatch(digits):
            apart = gap > (2 if likely else 5) * (rest[-1] - rest[0]) and gap > 0.7 * code
            apart = apart and (likely or counts[-taken] > 1) and (code < 1000 or likely or len(rest) >= _MEASURED)
        elif digits in ("7", "8", "9") and _digits(distinct[-1]) == "9":
            # After a scale with no value left out, and commoner than a count's tail would be.
            is_scale = rest[0] in (0, 1) and np.array_equal(rest, np.arange(rest[0], rest[-1] + 1))
            apart = is_scale and gap > 2 and (gap > 2 * rest[-1] or counts[-taken:].sum() > 2 * counts[-taken - 1])
        else:
            return 0
        if apart:
            return taken
    return 0


def _negative(distinct: Floats, counts: Ints) -> int:
    """How many values are negative, if all of them are codes in a column that cannot otherwise be negative."""
    taken = int(np.searchsorted(distinct, 0))
    codes, rest = distinct[:taken], distinct[taken:]
    if not 0 < taken <= _MOST_AT_AN_END or len(rest) < 2:
        return 0
    if not all(code in range(-9, 0) or _LIKELY.fullmatch(_digits(code)) for code in codes.tolist()):
        return 0
    gap, step = rest[0] - codes[-1], np.median(np.diff(rest[:_MEASURED]))
    if len(rest) < _MEASURED:
        return taken if gap > 4 * step and codes[0] != -rest[-1] else 0
    if gap > 4 * step:
        return taken
    # Next to the data, only a break in the frequencies tells a code from the end of a scale that passes through 0.
    own, following = counts[taken - 1], counts[taken : taken + 3]
    is_spike = own > 3 * following.max() + 10
    is_past_wall = following[0] > 10 * own + 10 and following[0] == counts[taken:].max()
    return taken if is_spike or (is_past_wall and taken == 1) else 0


def _zero(distinct: Floats, counts: Ints) -> int:
    """1 if the least value is 0 and the rest keep well clear of it, as scores do and balances do not."""
    if distinct[0] != 0 or len(distinct) <= 2 * _MEASURED:
        return 0
    # The logarithm of a balance keeps clear of 0 too, but is not written to two decimals.
    if not np.allclose(distinct, distinct.round(2), rtol=1e-7, atol=0):
        return 0
    shares = np.cumsum(counts[1:]) / counts[1:].sum()
    low, high = distinct[1 + np.searchsorted(shares, [0.025, 0.975])]
    return int(low > high / 3 and distinct[1] > high / 5)


def _spikes(distinct: Floats, counts: Ints) -> list[float]:
    """Runs of nines that lie among the real values, and are far commoner than any of them but 0."""
    if len(distinct) < 2 * _MEASURED:
        return []
    common = np.flatnonzero((counts >= 10) & (distinct != 0))
    common = common[np.argsort(-counts[common], kind="stable")[: _MOST_AT_AN_END + 1]].tolist()
    nines = [at for at in common if _NINES.fullmatch(_digits(distinct[at])) and 0 < at < len(distinct) - 1]
    usual = max((counts[at] for at in common if at not in nines), default=2)
    return [float(distinct[at]) for at in sorted(nines) if counts[at] > 3 * usual]
