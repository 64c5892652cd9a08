"""What both methods do with an external series: its long-run mean, and the path that a scenario gives it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.rows import Rows
from riskcast.data.selection import Selection
from riskcast.data.series import SeriesReader
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, quote
from riskcast.io.column import Column
from riskcast.numerics.arrays import Floats, Ints, carry_forward
from riskcast.spec.covariates import Covariate
from riskcast.spec.scenarios import Scenario, Series
from riskcast.terms.cells import read_number_cells
from riskcast.terms.familiar import in_units
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.values import transformed

_MOST_DATES = 2000
# As a share of the fit's range. A baseline that holds today's record for a while is no stress.
_ROUTINE = 0.05


def with_means(term: NumberTerm, book: SurvivalData) -> NumberTerm:
    """Of a joined series, each period of the fit counts once, and no later one counts at all."""
    covariate, rows = term.covariate, book.histories.rows
    if (join := book.spec.series_of(covariate.column)) is None:
        return replace(term, mean=float(np.nanmean(read_number_cells(rows.column(covariate.column or ""), covariate))))
    calendar, series = Calendar.of(book), rows.series[join.dataset]
    times = calendar.times(book.clock, np.arange(0, calendar.last + 1, 1 + calendar.last // _MOST_DATES))
    values = by_key_and_time(series, read_number_cells(series.column(covariate.column or ""), covariate), times)
    if not (seen := ~np.isnan(values).all(axis=1)).any():
        return term
    means = np.nanmean(values[seen], axis=1)
    keys = (str(series.ids[at]) for at in np.flatnonzero(seen).tolist())
    by_key = tuple(zip(keys, means.tolist(), strict=True)) if join.key else ()
    return replace(term, mean=float(means.mean()), mean_by_key=by_key)


def by_key_and_time(series: Rows, cells: Floats, times: Floats) -> Floats:
    """The last known of a series' `cells`, as keys by times."""
    keys = np.arange(len(series.ids)).repeat(len(times))
    reader = SeriesReader(series, keys, np.tile(times, len(series.ids)), np.arange(len(keys)))
    return reader.current(carry_forward(cells, series.subject)).reshape(-1, len(times))


def long_run_means(term: NumberTerm, series: Rows | None = None, keys: Ints | None = None) -> Floats:
    """In the column's units, for each of the `keys` of the `series`. One that the fit never saw takes the mean of
    all, and a snapshot from before means were kept has its median."""
    mean = term.mean
    if mean is None:
        mean = in_units(term.covariate, term.fill)
    if series is None or keys is None:
        return np.array([mean])
    by_key = dict(term.mean_by_key)
    return np.array([by_key.get(str(key), mean) for key in series.ids])[keys]


def on_scale(values: Floats, covariate: Covariate) -> Floats:
    """For values that are known to suit the covariate's transform."""
    if covariate.transform is None:
        return values
    return np.log(values) if covariate.transform == "log" else np.log1p(values)


def scenario_path(series: Series, covariate: Covariate, means: Floats, periods: int) -> Floats:
    """From one period after the landmark, and transformed: for each of the long-run `means`, by periods."""
    cells = Column(series.name, list(series.values), lambda at: f"period {at + 1} of the scenario")
    transformed(cells, covariate)
    stated = read_number_cells(cells, covariate)
    if (blank := np.isnan(stated)).any():
        raise cells.refuse("invalid_request", blank, "holds one of the `missing_codes`", "Give a value.")
    past_end = np.maximum(np.arange(periods) + 1 - len(stated), 0)
    share = np.minimum(past_end / (series.revert_over or np.inf), 1)
    return on_scale((1 - share) * stated.take(np.arange(periods), mode="clip") + share * means[:, None], covariate)


def range_notices(term: NumberTerm, values: Floats) -> list[Notice]:
    margin, known = _ROUTINE * (term.high - term.low), values[~np.isnan(values)]
    beyond = np.maximum(term.low - known, known - term.high)
    if beyond.max(initial=0) <= margin:
        return []
    covariate = term.covariate
    shown = np.array([known[beyond.argmax()], term.low, term.high])
    if covariate.transform and covariate.summary != "trend":
        shown = np.exp(shown) if covariate.transform == "log" else np.expm1(shown)
    detail = (
        f"The scenario takes {quote(covariate.label)} to {shown[0]:.6g}, outside the fit's range of {shown[1]:.6g} to "
        f"{shown[2]:.6g}. Its effect there is an extrapolation; check the units too."
    )
    return [Notice("out_of_range", detail)]


def dropped_notice(name: str) -> Notice:
    return Notice("dropped_term", f"The fit dropped {quote(name)}, so its scenario does nothing.")


def future_row_notices(selection: Selection, pipeline: TermPipeline, scenarios: Sequence[Scenario]) -> Iterator[Notice]:
    """Rows after a landmark inside the fit's own data are history, and so are no surprise."""
    rows, latest = selection.rows, selection.landmarks.max(keepdims=True)
    clock, spec = rows.clock, rows.spec
    if pipeline.data_end is None or clock.periods(latest, np.array([pipeline.data_end]), aligned=True)[0] >= 1:
        return
    for join in spec.joins:
        if (series := rows.series.get(join.dataset)) is None:
            continue
        last = series.time.max(keepdims=True)
        if clock.periods(latest, last, aligned=True)[0] < 1:
            continue
        own = [each for each in spec.covariates if each.column in join.columns]
        labels = {each.label for each in own}
        if own and not any(each.name in labels for each in scenarios[0]):
            repair = "give their values as the `scenario`"
            if not any(each.moves for each in own):
                repair = f'refit with "process": "external" on {quote(own[0].label)}, and {repair}'
            detail = (
                f"Table {quote(join.dataset)} runs to {clock.show(float(last[0]))}, and its rows after the landmark "
                f"were not used. To assume that future, {repair}."
            )
            yield Notice("future_rows_unused", detail)
