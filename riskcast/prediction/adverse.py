"""The principal reasons that count against each subject, in the lender's own words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.selection import Selection
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import CovariateReader

MOST_REASONS = 4
# In log cumulative hazard: about 1% more risk.
LEAST_CONTRIBUTION = 0.01


@dataclass(frozen=True, slots=True)
class PrincipalReason:
    """One reason that counts against a subject.

    Attributes
    ----------
    code, text : str
        The `reason` of the covariate that adds most, among those with this code. By default both are its name.
    covariate : str
        That covariate's name.
    contribution : float
        What all the covariates with this code add to the log cumulative hazard.
    missing : bool
        Whether that covariate had no value.
    """

    code: str
    text: str
    covariate: str
    contribution: float
    missing: bool


class AdverseRanking:
    """Turns covariates' contributions into the ranked reasons of a selection's subjects."""

    def __init__(self, spec: Spec, labels: Sequence[str], selection: Selection, *, regular: bool) -> None:
        """`labels` are those of the covariates that have contributions."""
        by_label = {each.label: each for each in spec.covariates}
        owners = [_owners(by_label[label], by_label, spec) for label in labels]
        self._covariates = [each for each in spec.covariates if any(each in own for own in owners)]
        shares = [[own.count(each) / max(len(own), 1) for each in self._covariates] for own in owners]
        self._shares = np.array(shares).reshape(len(labels), len(self._covariates))
        self._words = [
            (each.reason.code, each.reason.text, each.label) if each.reason else (each.label,) * 3
            for each in self._covariates
        ]
        codes = np.array([code for code, _, _ in self._words], dtype=object)
        self._groups: list[Ints] = [np.flatnonzero(codes == code) for code in dict.fromkeys(codes)]
        self._missing = _missing(self._covariates, selection, regular)

    def rank(self, contributions: Floats) -> list[list[PrincipalReason]]:
        found: list[list[PrincipalReason]] = [[] for _ in contributions]
        if not self._groups:
            return found
        parts = contributions @ self._shares
        totals = np.column_stack([parts[:, own].sum(axis=1) for own in self._groups])
        leaders = np.column_stack([own[parts[:, own].argmax(axis=1)] for own in self._groups])
        order = np.argsort(-totals, axis=1, kind="stable")[:, :MOST_REASONS]
        subjects, places = (np.take_along_axis(totals, order, axis=1) >= LEAST_CONTRIBUTION).nonzero()
        cells = subjects, order[subjects, places]
        columns = subjects, leaders[cells], totals[cells], self._missing[subjects, leaders[cells]]
        for subject, leader, total, missing in zip(*(each.tolist() for each in columns), strict=True):
            code, text, label = self._words[leader]
            found[subject].append(PrincipalReason(code, text, label, total, missing))
        return found


def adverse_columns(by_subject: Sequence[Sequence[PrincipalReason]]) -> dict[str, pl.Series]:
    """Always the same columns and types, so that the batches of a job can be put together."""
    return {
        f"adverse_{at + 1}_{field}": pl.Series(
            [getattr(own[at], field) if at < len(own) else None for own in by_subject], dtype=kind
        )
        for at in range(MOST_REASONS)
        for field, kind in (("code", pl.String), ("text", pl.String), ("missing", pl.Boolean))
    }


def _owners(covariate: Covariate, by_label: dict[str, Covariate], spec: Spec) -> list[Covariate]:
    """Those that share its contribution. An interaction keeps its own only if the lender has words for it."""
    factors = [by_label[label] for label in covariate.of] if covariate.of else [covariate]
    own = [each for each in factors if _is_about_the_subject(each, spec)]
    return [covariate] if own and covariate.reason else own


def _is_about_the_subject(covariate: Covariate, spec: Spec) -> bool:
    """A joined series is not, unless each subject has its own."""
    series = spec.series_of(covariate.column)
    return series is None or (series.key is not None and series.key == spec.data.subject)


def _missing(covariates: Sequence[Covariate], selection: Selection, regular: bool) -> Flags:
    """Subjects by covariates: where no value is known at the landmark."""
    rows, landmarks = selection.rows, selection.landmarks
    sent = [
        each for each in covariates if each.column and (rows.table.has(each.column) or rows.spec.series_of(each.column))
    ]
    position, age = rows.clock.to_landmarks(rows.subject, rows.time, rows.origins(), landmarks, aligned=regular)
    values = CovariateReader(sent, rows.spec).read(LandmarkGrid.lay(rows, position, None, age, landmarks))
    found = np.empty((len(landmarks), len(covariates)), dtype=bool)
    for at, each in enumerate(covariates):
        found[:, at] = values[each.label].missing if each.label in values else each.column is not None
    return found
