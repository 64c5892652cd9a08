"""A short way to the terms of a listed subject whose history is plain: typed cells, and nothing to warn of or refuse.

On a dozen rows, each array operation of `build_cohort` costs far more than its arithmetic. This takes the same steps
on single numbers. It words no warning and no error: at the first doubt it gives up, and `build_cohort` takes over.
"""

import math
import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from itertools import chain
from operator import itemgetter, lt
from typing import Any

import numpy as np

from riskcast.covariates import Covariate
from riskcast.errors import InputError
from riskcast.panel.clock import FLOAT_NOISE, Clock, days_360
from riskcast.panel.cohort import Recipe
from riskcast.panel.measure import TRANSFORMS, Measured
from riskcast.panel.terms import CategoryTerm, Factor, InteractionTerm, NumberTerm, Term
from riskcast.requests import Landmark, Subject
from riskcast.spec import Spec
from riskcast.tables.codes import code_key
from riskcast.tables.column import Column
from riskcast.tables.dates import read_dates
from riskcast.tables.numbers import LARGEST
from riskcast.tables.table import loosely

_NUMBERS = frozenset({int, float, bool, type(None)})
_CODES = _NUMBERS | {str}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_NOT_CARRIED = np.zeros(1, dtype=bool)
_Columns = dict[Any, Sequence[Any]]


class NotPlainError(Exception):
    pass


def suits(spec: Spec) -> bool:
    return spec.method == "forward_intensity" and bool(spec.data.time) and not any(join.time for join in spec.joins)


class PlainReader:
    def __init__(self, spec: Spec, recipe: Recipe) -> None:
        self._spec, self._recipe, data, clock = spec, recipe, spec.data, Clock(spec)
        self._moment = (_day_360 if clock.in_months else _day) if spec.dated else _number
        self._length, self._slack = clock.length, clock.slack if recipe.regular else 0.0
        self._lookback = max((each.periods_read for each in spec.covariates), default=1) - 1
        self._window = max((term.covariate.periods_read for term in recipe.terms), default=1)
        self._active = {"", *map(code_key, data.active_codes)}
        self._optional = {loosely(name) for name in (data.status, data.end_time) if name}

        parts = (term.factors if isinstance(term, InteractionTerm) else [term] for term in recipe.terms)
        self._factors = {factor.covariate.label: factor for factor in chain.from_iterable(parts)}
        read = [factor.covariate for factor in self._factors.values() if factor.covariate.column]
        numbers = [each for each in read if each.kind == "number"]
        self._numbers = [each.column for each in numbers]
        self._floors = np.array([TRANSFORMS[each.transform][1] if each.transform else -LARGEST for each in numbers])
        self._codes = [each.column for each in read if each.kind == "category"]
        self._constants = [each.column for each in read if each.process == "constant"]
        self._names = list(dict.fromkeys(filter(None, [data.time, data.origin, *self._numbers, *self._codes])))
        self._only_read = set(self._names) - {data.subject, data.status, data.end_time}
        self._of_level = {
            label: _encoded_levels(term) for label, term in self._factors.items() if isinstance(term, CategoryTerm)
        }

    def read(self, subject: Subject, landmark: Landmark | None) -> tuple[float, list[float]]:
        """The subject's landmark and its terms. Raises `NotPlainError`."""
        try:
            return self._read(subject.history, landmark if subject.landmark is None else subject.landmark)
        except (KeyError, OverflowError, InputError):
            raise NotPlainError from None

    def _read(self, history: list[dict[str, Any]], landmark: Landmark | None) -> tuple[float, list[float]]:
        data, recipe = self._spec.data, self._recipe
        timed = sorted(((*self._moment(row[data.time or ""]), row) for row in history), key=itemgetter(0))
        time, now = timed[-1][:2] if landmark is None else self._moment(landmark)
        known = [each for each in timed if each[0] <= time]
        _require(known)
        times, counts, rows = zip(*known, strict=True)
        _require(all(map(lt, times, times[1:])))
        columns = self._columns(history, rows)

        origin = 0.0 if self._spec.counts_from_zero else counts[0]
        if data.origin:
            _require(_steady(columns[data.origin]))
            origin = self._moment(columns[data.origin][0])[1]
        age = self._periods(origin, counts[0], 0) + self._periods(counts[0], now, self._slack)
        in_force = self._rows_in_force(counts, now)
        silence = self._periods(counts[-1], now, self._slack)
        _require(age < recipe.longest_follow_up and silence < recipe.longest_silence + 1)
        _require(len(in_force) >= self._window or (age < len(in_force) and not self._spec.counts_from_first_row))

        values = {label: _value(factor, columns, in_force, age) for label, factor in self._factors.items()}
        _require(all(values[label] in levels for label, levels in self._of_level.items()))
        return time, [each for term in recipe.terms for each in self._encode(term, values)]

    def _columns(self, history: list[dict[str, Any]], rows: Sequence[dict[str, Any]]) -> _Columns:
        """Every cell up to the landmark is checked, whether or not a term is made of it."""
        data, names = self._spec.data, self._names
        for name in set().union(*history).difference(self._only_read):
            if name == data.subject:
                _require(_steady([row[name] for row in history]))
            elif name == data.status:
                _require(all(type(row[name]) in _CODES and code_key(row[name]) in self._active for row in rows))
            else:
                _require(loosely(name) not in self._optional)
        # The first name is taken twice, since a getter of one name gives no tuple.
        columns: _Columns = dict(zip(names, zip(*map(itemgetter(*names, names[0]), rows), strict=True), strict=False))
        numbers = [columns[name] for name in self._numbers]
        _require(_NUMBERS.issuperset(map(type, chain.from_iterable(numbers))))
        _require(all(_CODES.issuperset(map(type, columns[name])) for name in self._codes))
        _require(all(_steady(columns[name]) for name in self._constants))
        cells = np.array(numbers, dtype=np.float64).T
        _require(not np.count_nonzero((cells <= self._floors) | (cells > LARGEST)))
        return columns

    def _rows_in_force(self, counts: Sequence[float], now: float) -> list[int]:
        """At the landmark, a period before it, and so on, as far back as the model reads and the history goes."""
        rows: list[int] = []
        for row in reversed(range(len(counts))):
            behind = min(math.floor(self._periods(counts[row], now, self._slack)), self._lookback)
            rows += [row] * (behind + 1 - len(rows))
            if behind == self._lookback:
                break
        return rows

    def _periods(self, start: float, stop: float, slack: float) -> float:
        periods = (stop - start) / self._length
        return float(whole) if abs(periods - (whole := round(periods))) <= max(slack, FLOAT_NOISE) else periods

    def _encode(self, term: Term, values: dict[str, Any]) -> list[float]:
        """Only the commonest shapes are spared the term's own `encode`."""
        if isinstance(term, InteractionTerm):
            measured = {each.covariate.label: _measured(values[each.covariate.label]) for each in term.factors}
            return list(term.encode(measured).ravel())
        value = values[label := term.covariate.label]
        if isinstance(term, CategoryTerm):
            return self._of_level[label][value]
        if term.knots or term.covariate.missing_flag:
            return list(term.encode(_measured(value)).ravel())
        return [min(max(value, term.bounds[0]), term.bounds[1]) if term.bounds else value]


def _value(term: Factor, columns: _Columns, in_force: list[int], age: float) -> float | str:
    """As `measure` gives it. For a category, the key of its level."""
    covariate = term.covariate
    _require(covariate.lag < len(in_force))
    cells = columns[covariate.column] if covariate.column else [age] * (in_force[0] + 1)
    if not isinstance(term, NumberTerm):
        return code_key(cells[in_force[covariate.lag]])
    value = _transformed(cells[in_force[covariate.lag]], covariate)
    if covariate.window:
        window = in_force[covariate.lag : covariate.periods_read]
        trend = sum(value - _transformed(cells[row], covariate) for row in window) / len(window)
        value = trend if covariate.summary == "trend" else value - trend
    # NaN, which stands for a blank, fails this too.
    _require(term.low <= value <= term.high)
    return value


def _transformed(cell: float | None, covariate: Covariate) -> float:
    if cell is None or not covariate.transform:
        return math.nan if cell is None else float(cell)
    function, floor = TRANSFORMS[covariate.transform]
    _require(cell > floor)
    return float(function(float(cell)))


def _measured(value: float | str) -> Measured:
    if isinstance(value, str):
        return Measured(np.zeros(1), _NOT_CARRIED, spellings=(value,))
    return Measured(np.array([value]), _NOT_CARRIED)


def _encoded_levels(term: CategoryTerm) -> dict[str, list[float]]:
    """The terms of each level, by its key. Pooled levels share one list."""
    of_level = {level.casefold(): term.encode(_measured(level)).ravel().tolist() for level in term.levels}
    return {level.casefold(): of_level[term.pool.casefold()] for level in term.pooled} | of_level


def _steady(cells: Sequence[Any]) -> bool:
    """Types count, since True == 1."""
    return len(kinds := set(map(type, cells))) == 1 and kinds <= _CODES | {date} and len(set(cells)) == 1


def _number(cell: Any) -> tuple[float, float]:
    """A time, and the count in which periods are measured."""
    _require(type(cell) in (int, float) and abs(cell) <= LARGEST)
    return float(cell), float(cell)


def _day(cell: Any) -> tuple[float, float]:
    return (_day_360(cell)[0],) * 2


def _day_360(cell: Any) -> tuple[float, float]:
    _require(type(cell) is str or type(cell) is date)
    return _read_day(str(cell))


@lru_cache(maxsize=65_536)
def _read_day(text: str) -> tuple[float, float]:
    _require(_ISO_DATE.fullmatch(text))
    day = read_dates(Column("", [text], str), "year_first")
    return float(day[0]), float(days_360(day)[0])


def _require(condition: object) -> None:
    if not condition:
        raise NotPlainError
