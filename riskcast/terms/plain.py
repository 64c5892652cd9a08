"""A short way to the terms of a listed subject whose history is plain: typed cells, and nothing to warn of or refuse.

On a dozen rows, each array operation of `build_cohort` costs far more than its arithmetic. This takes the same steps
on single numbers. It words no warning and no error: at the first doubt it gives up, and `build_cohort` takes over.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from datetime import date
from functools import cache, lru_cache
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from riskcast.data.clock import FLOAT_NOISE, Clock, days_360
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.dates import read_dates
from riskcast.io.numbers import LARGEST
from riskcast.io.table import normalised_name
from riskcast.spec import Spec
from riskcast.spec.codes import code_key
from riskcast.spec.requests import Landmark, Subject
from riskcast.terms.category import CategoryTerm
from riskcast.terms.interaction import Factor, InteractionTerm, Term
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.values import TRANSFORMS, CovariateValues

_NUMBERS = frozenset({int, float, bool, type(None)})
_CODES = _NUMBERS | {str}
_STEADY = _CODES | {date}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_NOT_CARRIED = np.zeros(1, dtype=bool)
_DAYS_KEPT = 2**15
_Row = dict[Any, Any]


class NotPlainError(Exception):
    pass


def suits(spec: Spec) -> bool:
    return spec.method == "forward_intensity" and bool(spec.data.time) and not any(join.time for join in spec.joins)


class PlainReader:
    def __init__(self, spec: Spec, pipeline: TermPipeline) -> None:
        self._pipeline, data, clock = pipeline, spec.data, Clock(spec)
        self._data, self._from_zero, self._from_first_row = data, spec.counts_from_zero, spec.counts_from_first_row
        self._moment = (_day_in_months if clock.in_months else _day) if spec.dated else _number
        self._length, self._slack = clock.length, clock.slack if pipeline.regular else FLOAT_NOISE
        self._lookback = max((each.periods_read for each in spec.covariates), default=1) - 1
        self._window = max((term.covariate.periods_read for term in pipeline.terms), default=1)
        self._active = {"", *map(code_key, data.active_codes)}
        self._optional = {normalised_name(name) for name in (data.status, data.end_time) if name}

        parts = (term.factors if isinstance(term, InteractionTerm) else [term] for term in pipeline.terms)
        factors = {factor.covariate.label: factor for factor in chain.from_iterable(parts)}
        self._factors = list(factors.values())
        self._encoders = [_encoder(term, list(factors)) for term in pipeline.terms]
        read = [factor.covariate for factor in self._factors if factor.covariate.column]
        self._numbers = [each.column for each in read if each.kind == "number"]
        self._floors = [(each.column, TRANSFORMS[each.transform][1]) for each in read if each.transform]
        self._codes = [each.column for each in read if each.kind == "category"]
        self._constants = [each.column for each in read if each.process == "constant"] + [data.origin] * bool(
            data.origin
        )
        self._only_read = {data.time, data.origin, *self._numbers, *self._codes} - {
            data.subject,
            data.status,
            data.end_time,
        }

    def read(self, subject: Subject, landmark: Landmark | None) -> tuple[float, list[float]]:
        """The subject's landmark and its terms. Raises `NotPlainError`."""
        try:
            return self._read(subject.history, landmark if subject.landmark is None else subject.landmark)
        except (KeyError, IndexError, TypeError, OverflowError, InputError):
            # A name or a row is missing, or a cell is blank or of an odd kind.
            raise NotPlainError from None

    def _read(self, history: list[_Row], landmark: Landmark | None) -> tuple[float, list[float]]:
        by_moment = dict(zip(map(self._moment, map(itemgetter(self._data.time), history)), history, strict=True))
        moments = sorted(by_moment)
        time, now = moments[-1] if landmark is None else self._moment(landmark)
        del moments[bisect_right(moments, (time, now)) :]
        rows, first = list(map(by_moment.__getitem__, moments)), moments[0][1]
        _require(len(by_moment) == len(history))
        self._check_names(history, rows)
        self._check_cells(rows)

        origin = self._moment(rows[0][name])[1] if (name := self._data.origin) else 0.0 if self._from_zero else first
        age = self._periods(origin, first, FLOAT_NOISE) + self._periods(first, now, self._slack)
        silence, pipeline = self._periods(moments[-1][1], now, self._slack), self._pipeline
        _require(age < pipeline.longest_follow_up and silence < pipeline.longest_silence + 1)

        # The row in force at the landmark, a period before it, and so on, as far back as is read and was sent.
        in_force: list[_Row] = []
        for moment in reversed(moments):
            behind = min(math.floor(self._periods(moment[1], now, self._slack)), self._lookback)
            in_force += [by_moment[moment]] * (behind + 1 - len(in_force))
            if behind == self._lookback:
                break
        _require(len(in_force) >= self._window or (age < len(in_force) and not self._from_first_row))

        values = [_value(factor, in_force, age) for factor in self._factors]
        return time, [term for encode in self._encoders for term in encode(values)]

    def _check_names(self, history: list[_Row], rows: list[_Row]) -> None:
        for name in set().union(*history) - self._only_read:
            if name == self._data.subject:
                _require(_steady(history, name))
            elif name == self._data.status:
                _require(all(type(row[name]) in _CODES and code_key(row[name]) in self._active for row in rows))
            else:
                _require(normalised_name(name) not in self._optional)

    def _check_cells(self, rows: list[_Row]) -> None:
        """Every cell up to the landmark, whether or not a term is made of it."""
        numbers = [row[name] for row in rows for name in self._numbers]
        _require(
            _NUMBERS.issuperset(map(type, numbers))
            and math.hypot(*filter(None, numbers)) <= LARGEST
            and all(row[name] is None or row[name] > floor for name, floor in self._floors for row in rows)
            and _CODES.issuperset([type(row[name]) for name in self._codes for row in rows])
            and all(_steady(rows, name) for name in self._constants)
        )

    def _periods(self, start: float, stop: float, slack: float) -> float:
        periods = (stop - start) / self._length
        return float(whole) if abs(periods - (whole := round(periods))) <= slack else periods


def _value(term: Factor, in_force: list[_Row], age: float) -> float | str:
    """As `measure` gives it. For a category, the key of its level."""
    covariate = term.covariate
    cell = in_force[covariate.lag][covariate.column] if covariate.column else age
    if isinstance(term, CategoryTerm):
        _require(term.knows(level := code_key(cell)))
        return level
    value = _transformed(cell, covariate.transform) if covariate.transform else float(cell)
    if covariate.window:
        window = in_force[covariate.lag : covariate.periods_read]
        trend = sum(value - _transformed(row[covariate.column], covariate.transform) for row in window) / len(window)
        value = trend if covariate.summary == "trend" else value - trend
    if not term.low <= value <= term.high:
        raise NotPlainError
    return value


def _transformed(cell: float, transform: str | None) -> float:
    if transform is None:
        return float(cell)
    function, floor = TRANSFORMS[transform]
    _require(cell > floor)
    return float(function(float(cell)))


def _encoder(term: Term, labels: list[str]) -> Callable[[list[Any]], Iterable[float]]:
    """From the values of `labels` to this term's numbers. Only the commonest shapes are spared its own `encode`."""
    if isinstance(term, InteractionTerm):
        places = {each.covariate.label: labels.index(each.covariate.label) for each in term.factors}
        return lambda values: term.encode({label: _measured(values[at]) for label, at in places.items()}).ravel()
    at = labels.index(term.covariate.label)
    if isinstance(term, CategoryTerm):
        of_level = cache(lambda level: term.encode(_measured(level)).ravel().tolist())
        return lambda values: of_level(values[at])
    if term.knots or term.bounds or term.covariate.missing_flag:
        return lambda values: term.encode(_measured(values[at])).ravel()
    return itemgetter(slice(at, at + 1))


def _measured(value: float | str) -> CovariateValues:
    if isinstance(value, str):
        return CovariateValues(np.zeros(1), _NOT_CARRIED, spellings=(value,))
    return CovariateValues(np.array([value]), _NOT_CARRIED)


def _steady(rows: list[_Row], name: str | None) -> bool:
    """Whether a column holds one value throughout. Types count, since True == 1."""
    cells = list(map(itemgetter(name), rows))
    return len(kinds := set(map(type, cells))) == 1 and kinds <= _STEADY and len(set(cells)) == 1


def _number(cell: Any) -> tuple[float, float]:
    """A moment: a time, and the count in which periods are measured."""
    _require(type(cell) in (int, float) and abs(cell) <= LARGEST)
    return float(cell), float(cell)


@lru_cache(maxsize=_DAYS_KEPT, typed=True)
def _day(cell: Any) -> tuple[float, float]:
    _require(type(cell) in (str, date) and _ISO_DATE.fullmatch(str(cell)))
    day = float(read_dates(Column("", [str(cell)], str), "year_first")[0])
    return day, day


@lru_cache(maxsize=_DAYS_KEPT, typed=True)
def _day_in_months(cell: Any) -> tuple[float, float]:
    day = _day(cell)[0]
    return day, float(days_360(np.array([day]))[0])


def _require(condition: object) -> None:
    if not condition:
        raise NotPlainError
