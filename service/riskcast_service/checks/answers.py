"""Suggest or check a spec in the API's own process, on no more of a dataset than that can afford."""

import re
from dataclasses import replace

import polars as pl
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError, Notice
from riskcast.errors import quote, with_heading
from riskcast.onboarding.checking import check_frame
from riskcast.onboarding.faults import SpecReading, read_spec
from riskcast.onboarding.findings import Finding, collecting_findings
from riskcast.onboarding.sampling import Sampler
from riskcast.onboarding.suggesting import sampler, suggest_frame
from riskcast.spec import Join
from riskcast_service.checks.schemas import CheckAnswer, CheckRequest, SuggestionAnswer, SuggestionQuery
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.orm import DatasetVersion
from riskcast_service.parameters import NAME_PATTERN
from riskcast_service.settings import Settings

MOST_ROWS, MOST_CELLS = 1_000_000, 10_000_000
MOST_CELLS_OF_TERMS = 25_000_000


def suggest(sessions: sessionmaker[Session], name: str, asked: SuggestionQuery) -> SuggestionAnswer:
    answers = asked.answers()
    with sessions() as session:
        version = datasets.get_version(session, name=name, version=asked.dataset_version)
        sample = sampler(version.rows, len(version.columns), answers)
        frame, notices = datasets.read_rows(session, version, named=None, thin=sample)
    found = suggest_frame(frame, answers, notices, sample.share)
    found = replace(found, spec=found.spec and {"dataset": name} | found.spec)
    return SuggestionAnswer(**vars(found), dataset=name, dataset_version=version.version)


def check(sessions: sessionmaker[Session], name: str, asked: CheckRequest, settings: Settings) -> CheckAnswer:
    reading = read_spec(asked.spec)
    problems, tables, named = _refused_by_the_service(name, asked, reading, settings), {}, set(reading.columns.values())
    with sessions() as session:
        version = datasets.get_version(session, name=name, version=asked.dataset_version)
        latest = {join: _latest(session, join, place, problems) for place, join in reading.joins.items()}
        joined = {join: other for join, other in latest.items() if other}
        columns = len(named) + sum(len(join.names) * other.rows // version.rows for join, other in joined.items())
        sample = Sampler.within(MOST_ROWS, MOST_CELLS, version.rows, columns, reading.columns.get("data.subject"))
        frame, notices = datasets.read_rows(session, version, named=named, thin=sample)
        for join, other in joined.items():
            tables[join.dataset], found = _read_joined(session, join, other, sample.share)
            notices += with_heading(f"Table {quote(join.dataset)}", found)
    report = check_frame(frame, reading, tables, notices, problems, share=sample.share, most_cells=MOST_CELLS_OF_TERMS)
    return CheckAnswer(**vars(report), dataset=name, dataset_version=version.version)


def _refused_by_the_service(name: str, asked: CheckRequest, reading: SpecReading, settings: Settings) -> list[Finding]:
    problems = []
    if isinstance(other := asked.spec.get("dataset"), str) and other != name:
        detail = f"The spec's refits would read {quote(other)}, not {quote(name)}. Change `dataset`, or check that one."
        problems.append(Finding("invalid_spec", detail, "dataset"))
    if spec := reading.spec:
        with collecting_findings(problems, "horizon"):
            settings.check_spec(spec)
    return problems


def _latest(session: Session, join: Join, place: str, problems: list[Finding]) -> DatasetVersion | None:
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
    if join.time and version.rows * len(join.names) > MOST_CELLS / 4:
        detail = f"The series {quote(join.dataset)} is too large to check here. Run `riskcast check` on the files."
        raise InputError("too_large", detail)
    sample = Sampler(share if join.subject else 1, version.rows, join.subject)
    return datasets.read_rows(session, version, named=join.names, thin=sample)
