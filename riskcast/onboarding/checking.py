"""A dry run: all that a fit does before it starts to estimate."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from riskcast.data.reading import Tables
from riskcast.data.summary import DataSummary, OutcomeCount
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, quote
from riskcast.io.frames import to_frame
from riskcast.io.joined_tables import by_name, read_table
from riskcast.io.numbers import read_numbers
from riskcast.methods.registry import METHODS
from riskcast.onboarding.columns import cell_faults, missing_columns, unread_faults
from riskcast.onboarding.fates import Fates, read_levels
from riskcast.onboarding.faults import SpecReading, read_spec
from riskcast.onboarding.findings import Finding, collecting_findings, distinct, read_around
from riskcast.onboarding.leaks import Screen, Suspect
from riskcast.onboarding.salvage import salvage
from riskcast.onboarding.sampling import sampled
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.category import MOST_LEVELS
from riskcast.terms.learning import MOST_TERMS, check_size
from riskcast.terms.pipeline import TermPipeline

_ARRAYS_OF_A_GRID = 10
_USUAL_STEPS_PER_PERIOD = 8
_ON_A_SAMPLE = (
    "The counts are the sample's, it may lack a rare outcome or level, and a fault in other rows is not seen. "
    "`riskcast check` on the file reads every row."
)


@dataclass(frozen=True)
class StepCount:
    """What the coefficients of one step ahead rest on."""

    step: int
    at_risk: int
    """Landmarks whose subject is still at risk when the step begins."""
    outcomes: list[OutcomeCount]


@dataclass(frozen=True, kw_only=True)
class Check:
    passed: bool
    """Whether there is no problem, so that a fit would take this input."""
    problems: list[Finding]
    warnings: list[Finding]
    subject_share: float = 1.0
    """Under 1 if only a sample of the subjects was checked."""
    data: DataSummary | None = None
    """As a fit reports it. Null if the histories cannot be read as they are."""
    steps: list[StepCount] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    """Of the covariates that have no problem."""


def check(data: Any, spec: Spec | Mapping[str, Any], *, tables: Mapping[str, Any] | None = None) -> Check:
    """What `fit` would make of this input, with all its problems at once and any signs of a leak. Nothing is fitted.

    Raises `InputError` only if `data` is not a table at all.
    """
    reading, frames = read_spec(spec), {}
    problems: list[Finding] = []
    frame, notices = to_frame(data, set(reading.columns.values()))
    places = {join.dataset: place for place, join in reading.joins.items()}
    for name, table in by_name(tables).items():
        if place := places.get(name):
            with collecting_findings(problems, place):
                frames[name], found = read_table(name, table, reading.joins[place].names)
                notices += found
        elif not reading.problems:
            detail = f"Table {quote(name)}: The spec does not join it. Use the name in its `joins`."
            problems.append(Finding("unknown_table", detail, "joins"))
    return check_frame(frame, reading, frames, notices, problems)


def check_frame(
    frame: pl.DataFrame,
    reading: SpecReading,
    tables: Tables,
    notices: Sequence[Notice],
    known: Sequence[Finding],
    *,
    share: float = 1.0,
    most_cells: float = np.inf,
) -> Check:
    """`frame` holds this `share` of the subjects. Fewer still are taken if their terms would pass `most_cells`."""
    missing, spec = missing_columns(frame, reading, tables)
    # A table that could not be read is not also missing.
    missing = [each for each in missing if each.code != "missing_table" or all(it.field != each.field for it in known)]
    problems, warnings = [*reading.problems, *known, *missing], list(map(Finding.of, notices))
    book, faults = salvage(frame, spec, tables) if spec else (None, [])
    problems += faults
    found: dict[str, Any] = {}
    if book is None:
        problems += unread_faults(frame, reading, tables)
    else:
        with collecting_findings(problems):
            periods = float(np.ceil(book.timing.duration).sum()) / share
            # Before any sampling: a wrong unit of time is caught here.
            check_size(periods, len(book.spec.covariates) * (book.spec.method != "joint"))
            book, share = _afford(book, share, most_cells)
            warnings += _leaks(book, reading)
            pipeline, summary, doubts = _dry_run(book, reading, problems)
            if book.spec.method != "joint" and share < 1:
                check_size(periods, len(pipeline.names))
            if not faults:
                found = {"data": summary, "steps": list(_steps(book)), "terms": pipeline.names}
                warnings += map(Finding.of, doubts)
    warnings = [*map(Finding.of, sampled(share, _ON_A_SAMPLE)), *warnings]
    return Check(passed=not problems, problems=distinct(problems), warnings=warnings, subject_share=share, **found)


def _afford(book: SurvivalData, share: float, most_cells: float) -> tuple[SurvivalData, float]:
    if most_cells == np.inf:
        return book, share
    spec = book.spec
    widths: dict[str, int] = {}
    for each in spec.covariates:
        widths[each.label] = int(np.prod([widths[name] for name in each.of])) if each.of else _width(book, each)
    terms, periods = min(sum(widths.values()), MOST_TERMS), np.ceil(book.timing.duration)
    width = _ARRAYS_OF_A_GRID + terms
    if spec.method == "joint":
        # Its nodes run from the origin, several to a period.
        steps = spec.options.steps_per_period
        width *= _USUAL_STEPS_PER_PERIOD if steps == "auto" else max(steps, 2)
        periods = periods + np.maximum(book.clock.periods(book.histories.origin, book.histories.entry), 0)
    if (cells := width * periods.sum()) <= most_cells:
        return book, share
    sample = book.sample(int(len(periods) * most_cells / cells), seed=0)
    if len(sample.number) < 2 or width * periods[sample.number].sum() > 2 * most_cells:
        detail = (
            "The histories are too long to check here. Check the times' units, or run `riskcast check` on the file."
        )
        raise InputError("too_large", detail)
    return sample, share * len(sample.number) / len(periods)


def _width(book: SurvivalData, covariate: Covariate) -> int:
    """At most how many terms it gives."""
    width = covariate.spline or 1
    if covariate.kind == "category":
        width = min(MOST_LEVELS, int(1 / (covariate.pool_below or 1e-9)) + 1)
        with suppress(InputError):
            width = min(width, pl.Series(book.histories.rows.column(covariate.column or "").cells).n_unique())
    return width + covariate.missing_flag


def _dry_run(
    book: SurvivalData, reading: SpecReading, problems: list[Finding]
) -> tuple[TermPipeline, DataSummary, list[Notice]]:
    """With the covariates that can be used. Those that cannot are found by trying each alone."""
    spec, places = book.spec, {each.label: place for place, each in reading.covariates.items()}

    def dry_run(covariates: Sequence[Covariate]) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        return METHODS[spec.method].dry_run(book.under(spec.model_copy(update={"covariates": tuple(covariates)})))

    def fault(*covariates: Covariate) -> InputError | None:
        """The size of the whole is no part's fault."""
        try:
            dry_run(covariates)
        except InputError as error:
            names = [quote(name) for each in covariates[-1:] for name in (each.label, each.column)]
            return error if error.code != "too_large" or any(name in error.detail for name in names) else None
        return None

    with suppress(InputError):
        return dry_run(spec.covariates)
    if error := fault():
        problems += [found for each in spec.covariates for found in cell_faults(book, each, places[each.label])]
        raise error
    sound: dict[str, Covariate] = {}
    for each in spec.covariates:
        if all(name in sound for name in each.of or ()):
            if error := fault(*(sound[name] for name in dict.fromkeys(each.of or ())), each):
                place = places[each.label]
                problems += [Finding.of(error, place, each.column), *cell_faults(book, each, place)]
            else:
                sound[each.label] = each
    return dry_run(list(sound.values()))


def _steps(book: SurvivalData) -> Iterator[StepCount]:
    landmarks, spec = np.ceil(book.timing.duration).astype(np.int64), book.spec
    by_cause = [landmarks[book.histories.cause == at] for at in range(len(spec.causes))]
    for step in range(spec.horizon):
        pairs = zip(spec.causes, by_cause, strict=True)
        outcomes = [OutcomeCount(cause.name, int((own > step).sum())) for cause, own in pairs]
        yield StepCount(step, int(np.maximum(landmarks - step, 0).sum()), outcomes)


def _leaks(book: SurvivalData, reading: SpecReading) -> Iterator[Finding]:
    if not (book.timing.duration > 0).any():
        return
    fates, columns = Fates.of(book), {}
    places: dict[str, str] = {}
    for place, each in reading.covariates.items():
        name = each.column
        if name and name not in columns and each in book.spec.covariates and not book.spec.series_of(name):
            with suppress(InputError):
                column = fates.rows.column(name)
                is_category = each.kind == "category"
                columns[name] = Suspect(*read_levels(column) if is_category else read_around(column, read_numbers)[:1])
        # A joint model that is told of a final value makes no use of it before the end.
        if name in columns and not each.observed:
            places.setdefault(name, place)
    screen = Screen(fates, columns)
    for name, place in places.items():
        if sign := screen.leak(name):
            detail = f"{quote(name)} {sign.detail}. Remove it, unless it was truly known at each row's time."
            yield Finding(sign.code, detail, place, name)
