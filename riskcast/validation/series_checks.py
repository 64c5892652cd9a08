"""Whether a fitted model can score with another version of a series that it joins."""

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.reading import read_series_rows
from riskcast.data.rows import Rows, extremes_by_subject
from riskcast.data.series import SeriesReader
from riskcast.errors import InputError, list_some, quote
from riskcast.io.numbers import refuse_open_points
from riskcast.numerics.arrays import Flags, Ints, carry_forward
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Join
from riskcast.spec.codes import CodeBook
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_coded, read_levels, read_number_cells
from riskcast.terms.familiar import MARGIN
from riskcast.terms.values import read_series
from riskcast.validation.arrivals.alarms import AlarmThresholds
from riskcast.validation.arrivals.series import find_jumps

_IF_REAL = "Should the values be right after all, refit and promote the new snapshot."


def check_series(
    model: FittedModel, join: Join, table: pl.DataFrame, fitted_table: pl.DataFrame, limits: AlarmThresholds
) -> None:
    """Raises `InputError` if a score could fail on `table`, or be misled by it. `fitted_table` is the fit's."""
    spec, clock = model.spec, Clock(model.spec)
    new, old = (read_series_rows(join, clock, {join.dataset: each}) for each in (table, fitted_table))
    covariates = [each for each in spec.covariates if each.column in join.columns]
    start = _start_of_use(model, covariates, old)
    _read_as_scores_do(model, covariates, new, start)
    # Where each subject has a series of its own, those that close drop out of it.
    if join.key is None or join.key != spec.data.subject:
        places = _places_of_keys(join, new, old)
        for covariate in covariates:
            _refuse_lost_values(covariate, new, old, places, start)
            if covariate.kind == "number" and limits.check_arrivals and "series_jump" not in limits.ignored_alarms:
                _refuse_jumps(covariate, new, old, places, start, limits)


def _start_of_use(model: FittedModel, covariates: list[Covariate], old: Rows) -> float:
    """As far back as the history of the oldest subject that the fit could have left open reads."""
    pipeline = model.fitted.pipeline
    end = float(old.time.max()) if pipeline.data_end is None else pipeline.data_end
    periods = int(pipeline.longest_follow_up) + max((each.periods_read for each in covariates), default=1)
    return float(old.clock.after(np.array([end]), -periods)[0])


def _read_as_scores_do(model: FittedModel, covariates: list[Covariate], new: Rows, start: float) -> None:
    pipeline, used = model.fitted.pipeline, new.time >= start
    reader = SeriesReader(new, new.subject[used], new.time[used], np.arange(used.sum()))
    values = {each.label: read_series(each, reader) for each in covariates}
    for covariate in covariates:
        if pipeline.decimal_comma and covariate.kind == "number":
            refuse_open_points(new.column(covariate.column or ""))
    for source in (source for term in pipeline.terms for source in term.sources):
        if source.covariate.label in values:
            source.encode(values)


def _places_of_keys(join: Join, new: Rows, old: Rows) -> Ints:
    """Of each of the old keys among the new."""
    book = CodeBook({str(key): at for at, key in enumerate(new.ids)})
    places = np.array([book.get(key, -1) for key in old.ids], dtype=np.int64)
    if lost := [key for key, place in zip(old.ids, places, strict=True) if place < 0 and key]:
        detail = f"It has no rows where {quote(join.key)} is {list_some(map(quote, lost), len(lost))}."
        raise InputError("unmatched_key", detail)
    return places


def _refuse_lost_values(covariate: Covariate, new: Rows, old: Rows, places: Ints, start: float) -> None:
    """A score would fill such a value with the fit's median, or carry an old one over the hole."""
    had, has = _is_known(covariate, old), _is_known(covariate, new)
    used = had & (old.time >= start) & (places[old.subject] >= 0)
    reader = SeriesReader(new, places[old.subject[used]], old.time[used], np.arange(used.sum()))
    lost = np.isnan(reader.current(carry_forward(np.where(has, 0.0, np.nan), new.subject)))
    # Some publishers give a window of the latest years, which drops a date for each that it adds.
    if has.sum() >= had.sum() and new.time.min() < old.time.max() < new.time.max():
        lost &= reader.time >= new.time.min()
    if has.any():
        lost |= reader.overdue(has)
    if lost.any():
        first, last = (old.clock.show(float(each)) for each in (reader.time[lost].min(), reader.time[lost].max()))
        when = f"at {first}" if first == last else f"between {first} and {last}"
        raise InputError("lost_values", f"It lacks values of {quote(covariate.column)} that the fit had, {when}.")


def _refuse_jumps(
    covariate: Covariate, new: Rows, old: Rows, places: Ints, start: float, limits: AlarmThresholds
) -> None:
    """Every value is judged, and not only the newest, since a typo stays in the table through later appends."""
    column, old_keys = new.column(covariate.column or ""), np.full(len(new.ids), -1)
    old_keys[places[places >= 0]] = np.flatnonzero(places >= 0)
    values, fitted = read_number_cells(column, covariate), read_number_cells(old.column(column.name), covariate)
    # A rate near 0 often changes by a large factor, so a jump counts only if it ends well outside what the fit had.
    low, high = (np.append(each, np.nan) for each in extremes_by_subject(fitted, old.subject, len(old.ids))[:2])
    least, greatest = low - MARGIN * (high - low), high + MARGIN * (high - low)
    least, keys = np.where(low > 0, np.maximum(least, low / 2), least), old_keys[new.subject]
    used, is_familiar = new.time >= start, (values >= least[keys]) & (values <= greatest[keys])
    if (jumps := find_jumps(values, new.subject, limits) & used & ~is_familiar).any():
        raise column.refuse("series_jump", jumps, "jumps far from its recent values", _IF_REAL)
    # A whole series in other units has no jump in it.
    before = SeriesReader(old, keys, new.time, np.arange(len(values))).current(fitted)
    shared = used & (new.time <= old.time.max()) & (np.abs(values) > 0) & (np.abs(before) > 0)
    for key in np.unique(new.subject[shared]):
        own = shared & (new.subject == key)
        if (
            not 1 / limits.least_unit_factor
            < (ratio := np.median(values[own] / before[own]))
            < limits.least_unit_factor
        ):
            raise column.refuse("series_jump", own, f"is about {ratio:.3g} times what the fit had", _IF_REAL)


def _is_known(covariate: Covariate, rows: Rows) -> Flags:
    column = rows.column(covariate.column or "")
    if covariate.kind == "category":
        return ~np.isnan(read_levels(column, covariate)[0])
    values, flags = read_coded(column, covariate)
    return ~np.isnan(values if flags is None else flags)
