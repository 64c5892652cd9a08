"""A dry run: everything that a fit does before it starts to estimate, with all errors collected."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from riskcast.data.reading import Tables
from riskcast.data.summary import DataSummary, OutcomeCount
from riskcast.data.survival_data import SurvivalData
from riskcast.data.time_checks import explaining_size
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.display import Display, Displayed
from riskcast.io.frames import TableSource, to_frame
from riskcast.io.joined_tables import by_name, read_table
from riskcast.methods.registry import METHODS
from riskcast.onboarding.column_errors import cell_errors, errors_by_column, missing_columns
from riskcast.onboarding.findings import Finding, collecting_findings, deduplicate, read_or_blank
from riskcast.onboarding.joint_leaks import find_joint_leaks
from riskcast.onboarding.leaks import ColumnValues, LeakDetector
from riskcast.onboarding.lenient_read import lenient_read
from riskcast.onboarding.profiles import read_levels
from riskcast.onboarding.sampling import sample_notices, subsample
from riskcast.onboarding.spec_errors import ParsedSpec, parse_spec
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.onboarding.unlisted_exits import unlisted_exits
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_number_cells
from riskcast.terms.learning import check_size
from riskcast.terms.pipeline import TermPipeline
from riskcast.validation.arrivals.comparison import find_alarms

_PROBLEMS_SHOWN = 5
_SAMPLE_CAVEAT = (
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


@dataclass(frozen=True, kw_only=True, repr=False)
class Check(Displayed):
    """The result of `check`: whether a fit would take the input, and what it would be fitted to.

    Attributes
    ----------
    passed : bool
        Whether there is no problem, so that a fit would take this input.
    problems : list of Finding
        What a fit would refuse. Each has a `code`, a `detail`, and where they apply a spec `field` and a `column`.
    warnings : list of Finding
        What a fit would warn of before it estimates, and any signs of target leakage, whose codes start with `leak`.
    subject_share : float
        The share of the subjects that was checked. Only the service samples; `check` reads them all.
    data : DataSummary or None
        The counts of rows, subjects, person-periods and outcomes. None if the histories cannot be read as they are.
    steps : list of StepCount
        For each `step` ahead, the landmarks `at_risk` and the `outcomes` that its coefficients would rest on.
    terms : list of str
        The terms of the covariates that have no problem.

    Examples
    --------
    >>> result = riskcast.check(examples.pbc(), examples.pbc_spec())
    >>> result.passed, result.data.subjects
    (True, 312)
    >>> result.terms
    ['age', 'edema', 'log_bili', 'albumin', 'log_protime']
    """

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

    def _display(self) -> Display:
        verdict = "passed" if self.passed else f"failed with {counted(len(self.problems), 'problem')}"
        shown = enumerate(self.problems[:_PROBLEMS_SHOWN], 1)
        facts: dict[str, object] = {f"problem {at} ({each.code})": each.detail for at, each in shown}
        if data := self.data:
            facts["data"] = f"{counted(data.subjects, 'subject')}, {counted(data.person_periods, 'person-period')}"
            ends = [f"{each.count:,} {each.cause}" for each in data.outcomes]
            facts["outcomes"] = [*ends, f"{data.censored:,} censored"]
        facts["terms"] = self.terms
        return Display(f"Check: {verdict}", facts, warnings=[each.as_notice() for each in self.warnings])


def check(
    data: TableSource, spec: Spec | Mapping[str, object], *, tables: Mapping[str, TableSource] | None = None
) -> Check:
    """Try a spec on the data without fitting it.

    A fit stops at its first error. This reports all the problems that it can find at once, and also looks for target
    leakage: covariates that hold what was not yet known at their row's time. On a calendar it compares the newest three
    periods with those before them, and warns with the code `data_alarm` if they seem to have arrived wrong.

    Parameters
    ----------
    data : DataFrame, LazyFrame, path or File
        The histories, as a polars or pandas frame or a file.
    spec : Spec or mapping
        The spec. It need not be valid: its errors are part of the result.
    tables : mapping of str to DataFrame, LazyFrame, path or File, optional
        The tables that the spec joins, by their names in its `joins`.

    Returns
    -------
    Check
        The problems and warnings, with the counts and terms that a fit would have.

    Raises
    ------
    InputError
        If `data` cannot be read as a table, or `tables` is not a mapping.

    See Also
    --------
    suggest : Draft a spec from a table's columns.

    Examples
    --------
    >>> spec = examples.pbc_spec() | {"covariates": [{"column": "albumen"}, {"column": "sex"}]}
    >>> result = riskcast.check(examples.pbc(), spec)
    >>> [(problem.code, problem.column) for problem in result.problems]
    [('missing_column', 'albumen'), ('not_a_number', 'sex')]
    """
    parsed = parse_spec(spec)
    frames = {}
    problems: list[Finding] = []
    names = parsed.spec.data.column_names if parsed.spec else ()
    frame, notices = to_frame(data, set(parsed.columns.values()), names)
    places = {join.dataset: place for place, join in parsed.joins.items()}
    for name, table in by_name(tables).items():
        if place := places.get(name):
            with collecting_findings(problems, place):
                join = parsed.joins[place]
                frames[name], found = read_table(name, table, join.names, join.column_names)
                notices += found
        elif not parsed.problems:
            detail = f"Table {quote(name)}: The spec does not join it. Use the name in its `joins`."
            problems.append(Finding("unknown_table", detail, "joins"))

    def whole_table() -> pl.DataFrame:
        with suppress(InputError):
            if (whole := to_frame(data, None, names)[0]).height == frame.height:
                return whole
        return frame

    return check_frame(frame, parsed, frames, notices, problems, whole_table=whole_table)


def check_frame(
    frame: pl.DataFrame,
    parsed: ParsedSpec,
    tables: Tables,
    notices: Sequence[Notice],
    known_problems: Sequence[Finding],
    *,
    share: float = 1.0,
    most_cells: float = np.inf,
    whole_table: Callable[[], pl.DataFrame] | None = None,
) -> Check:
    """`check` for a table that has been read, of whose subjects `frame` holds this `share`.

    The subjects are sampled further if their design matrix would have more than `most_cells` cells.
    `whole_table` reads the same rows again, with the columns that the spec does not name.
    """
    missing, spec = missing_columns(frame, parsed, tables)
    # A table that could not be read is not also missing.
    reported = {each.field for each in known_problems}
    missing = [each for each in missing if each.code != "missing_table" or each.field not in reported]
    problems = [*parsed.problems, *known_problems, *missing]
    warnings = list(map(Finding.of, notices))
    data, read_errors = lenient_read(frame, spec, tables) if spec else (None, [])
    problems += read_errors
    found: dict[str, Any] = {}
    if data is None:
        problems += errors_by_column(frame, parsed, tables)
    else:
        with collecting_findings(problems), explaining_size(data.histories):
            periods = float(np.ceil(data.timing.duration).sum()) / share
            # Before any sampling: a wrong unit of time is caught here.
            check_size(periods, 0 if data.spec.method == "joint" else len(data.spec.covariates))
            # Rows that were dropped as unreadable would look like subjects that are missing.
            warnings += [] if read_errors else _alarm_warnings(data)
            data, share = subsample(data, share, most_cells)
            warnings += _leak_warnings(data, parsed)
            pipeline, summary, fit_notices = dry_run_usable(data, parsed, problems)
            if data.spec.method != "joint" and share < 1:
                check_size(periods, len(pipeline.names))
            if not read_errors:
                found = {"data": summary, "steps": list(_step_counts(data)), "terms": pipeline.names}
                warnings += map(Finding.of, fit_notices)
                warnings += unlisted_exits(data.histories, whole_table) if whole_table else ()
    warnings = [*map(Finding.of, sample_notices(share, _SAMPLE_CAVEAT)), *warnings]
    return Check(passed=not problems, problems=deduplicate(problems), warnings=warnings, subject_share=share, **found)


def dry_run_usable(
    data: SurvivalData, parsed: ParsedSpec, problems: list[Finding]
) -> tuple[TermPipeline, DataSummary, list[Notice]]:
    """A dry run with the usable covariates. The others, found by trying each alone, are added to `problems`."""
    spec = data.spec
    places = {each.label: place for place, each in parsed.covariates.items()}

    def dry_run(covariates: Sequence[Covariate]) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        return METHODS[spec.method].dry_run(data.with_spec(spec.model_copy(update={"covariates": tuple(covariates)})))

    def error_with(*covariates: Covariate) -> InputError | None:
        """A `too_large` error counts only if it names the last covariate; otherwise it is about the whole model."""
        try:
            dry_run(covariates)
        except InputError as error:
            names = [quote(name) for each in covariates[-1:] for name in (each.label, each.column)]
            return error if error.code != "too_large" or any(name in error.detail for name in names) else None
        return None

    with suppress(InputError):
        return dry_run(spec.covariates)
    if error := error_with():
        problems += [found for each in spec.covariates for found in cell_errors(data, each, places[each.label])]
        raise error
    usable: dict[str, Covariate] = {}
    for each in spec.covariates:
        if all(name in usable for name in each.of or ()):
            if error := error_with(*(usable[name] for name in dict.fromkeys(each.of or ())), each):
                place = places[each.label]
                problems += [Finding.of(error, place, each.column), *cell_errors(data, each, place)]
            else:
                usable[each.label] = each
    return dry_run(list(usable.values()))


def _alarm_warnings(data: SurvivalData) -> list[Finding]:
    return [Finding.of(each.as_notice(), column=each.column) for each in find_alarms(data)]


def _step_counts(data: SurvivalData) -> Iterator[StepCount]:
    spec = data.spec
    landmarks = np.ceil(data.timing.duration).astype(np.int64)
    by_cause = [landmarks[data.histories.cause == at] for at in range(len(spec.causes))]
    for step in range(spec.horizon):
        pairs = zip(spec.causes, by_cause, strict=True)
        outcomes = [OutcomeCount(cause.name, int((own > step).sum())) for cause, own in pairs]
        yield StepCount(step, int(np.maximum(landmarks - step, 0).sum()), outcomes)


def _leak_warnings(data: SurvivalData, parsed: ParsedSpec) -> Iterator[Finding]:
    if not (data.timing.duration > 0).any():
        return
    outcomes = SubjectOutcomes.of(data)
    columns = {}
    places: dict[str, str] = {}
    for place, each in parsed.covariates.items():
        name = each.column
        if name and name not in columns and each in data.spec.covariates and not data.spec.series_of(name):
            with suppress(InputError):
                column = outcomes.rows.column(name)
                if each.kind == "category":
                    columns[name] = ColumnValues(*read_levels(column))
                elif each.kind == "time_to_maturity":
                    times = read_or_blank(column, data.clock.read)[0]
                    columns[name] = ColumnValues(outcomes.periods_from_entry(times))
                else:
                    columns[name] = ColumnValues(read_or_blank(column, partial(read_number_cells, covariate=each))[0])
        # A covariate that is declared as `observed` at the end cannot leak: a joint model does not use it earlier.
        # Nor can a column that a rule tests, such as months in arrears: the spec allows it only where it is known.
        if name in columns and not each.observed and name not in data.spec.status_columns:
            places.setdefault(name, place)
    detector = LeakDetector(outcomes, columns)
    signs = {name: sign for name in places if (sign := detector.find_leak(name))}
    signs |= find_joint_leaks(outcomes, {name: columns[name] for name in places if name not in signs})
    for name, place in places.items():
        if sign := signs.get(name):
            detail = f"{quote(name)} {sign.detail}. Remove it, unless it was truly known at each row's time."
            yield Finding(sign.code, detail, place, name)
