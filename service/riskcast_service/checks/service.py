"""Suggests or checks a spec in the API process, on a sample if the dataset is large."""

import re
from dataclasses import replace

import polars as pl
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError, Notice
from riskcast.errors import quote, with_heading
from riskcast.onboarding.checking import check_frame
from riskcast.onboarding.findings import Finding, collecting_findings
from riskcast.onboarding.sampling import Sampler
from riskcast.onboarding.spec_errors import ParsedSpec, parse_spec
from riskcast.onboarding.suggesting import sampler, suggest_frame
from riskcast.spec import Join
from riskcast_service.checks.schemas import CheckAnswer, CheckRequest, SuggestionAnswer, SuggestionQuery
from riskcast_service.datasets import store as datasets
from riskcast_service.dependencies import NAME_PATTERN
from riskcast_service.errors import NotFoundError
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.settings import Settings

MAX_ROWS, MAX_CELLS = 1_000_000, 10_000_000
MAX_TERM_CELLS = 25_000_000


def suggest(sessions: sessionmaker[Session], name: str, request: SuggestionQuery) -> SuggestionAnswer:
    answers = request.answers()
    with sessions() as session:
        version = datasets.get_version(session, name=name, version=request.dataset_version)
        sampling = sampler(version.rows, len(version.columns), answers)
        frame, notices = datasets.read_rows(session, version, columns=None, row_filter=sampling)
        tables = {}
        for other in dict.fromkeys(request.tables or ()):
            tables[other], found = _read_offered(session, other, sampling.share)
            notices += with_heading(f"Table {quote(other)}", found)
    suggestion = suggest_frame(frame, tables, answers, notices, sampling.share)
    suggestion = replace(suggestion, spec=suggestion.spec and {"dataset": name} | suggestion.spec)
    return SuggestionAnswer(**vars(suggestion), dataset=name, dataset_version=version.version)


def _read_offered(session: Session, name: str, share: float) -> tuple[pl.DataFrame, list[Notice]]:
    """A table whose join is not yet known. Only one of subjects can be large, and it is sampled as the main one is."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError("missing_table", f"No dataset can be named {quote(name)}.")
    version = datasets.get_version(session, name=name, version=None)
    cells = version.rows * len(version.columns)
    if cells * share > MAX_CELLS:
        raise InputError("too_large", f"{quote(name)} is too large to join here. Run `riskcast init` on the files.")
    sampling = Sampler(share if cells > MAX_CELLS else 1, version.rows, None)
    return datasets.read_rows(session, version, columns=None, row_filter=sampling)


def check(sessions: sessionmaker[Session], name: str, request: CheckRequest, settings: Settings) -> CheckAnswer:
    reading = parse_spec(request.spec)
    problems, tables, columns_used = (
        _service_problems(name, request, reading, settings),
        {},
        set(reading.columns.values()),
    )
    with sessions() as session:
        version = datasets.get_version(session, name=name, version=request.dataset_version)
        latest = {join: _latest_version(session, join, place, problems) for place, join in reading.joins.items()}
        joined = {join: joined_version for join, joined_version in latest.items() if joined_version}
        columns = len(columns_used) + sum(
            len(join.names) * joined_version.rows // version.rows for join, joined_version in joined.items()
        )
        sampling = Sampler.within(MAX_ROWS, MAX_CELLS, version.rows, columns, reading.columns.get("data.subject"))
        frame, notices = datasets.read_rows(session, version, columns=columns_used, row_filter=sampling)
        for join, joined_version in joined.items():
            tables[join.dataset], table_notices = _read_joined(session, join, joined_version, sampling.share)
            notices += with_heading(f"Table {quote(join.dataset)}", table_notices)
    report = check_frame(frame, reading, tables, notices, problems, share=sampling.share, most_cells=MAX_TERM_CELLS)
    return CheckAnswer(**vars(report), dataset=name, dataset_version=version.version)


def _service_problems(name: str, request: CheckRequest, reading: ParsedSpec, settings: Settings) -> list[Finding]:
    problems = []
    if isinstance(dataset := request.spec.get("dataset"), str) and dataset != name:
        detail = (
            f"The spec's refits would read {quote(dataset)}, not {quote(name)}. Change `dataset`, or check that one."
        )
        problems.append(Finding("invalid_spec", detail, "dataset"))
    if spec := reading.spec:
        with collecting_findings(problems, "horizon"):
            settings.check_spec(spec)
    return problems


def _latest_version(session: Session, join: Join, place: str, problems: list[Finding]) -> DatasetVersion | None:
    if not re.fullmatch(NAME_PATTERN, join.dataset):
        problems.append(Finding("missing_table", f"No dataset can be named {quote(join.dataset)}.", place))
        return None
    try:
        return datasets.get_version(session, name=join.dataset, version=None)
    except NotFoundError as error:
        problems.append(Finding("missing_table", error.detail, place))
        return None


def _read_joined(
    session: Session, join: Join, version: DatasetVersion, share: float
) -> tuple[pl.DataFrame, list[Notice]]:
    if join.time and version.rows * len(join.names) > MAX_CELLS / 4:
        detail = f"The series {quote(join.dataset)} is too large to check here. Run `riskcast check` on the files."
        raise InputError("too_large", detail)
    sampling = Sampler(share if join.subject else 1, version.rows, join.subject)
    return datasets.read_rows(session, version, columns=join.names, row_filter=sampling)
