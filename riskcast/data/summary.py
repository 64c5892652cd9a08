"""What a fit used and what it left out, in numbers and as warnings."""

from collections.abc import Iterator
from dataclasses import dataclass

from riskcast.errors import Notice, counted, quote


@dataclass(frozen=True)
class OutcomeCount:
    cause: str
    count: int


@dataclass(frozen=True)
class BlankCount:
    """Landmarks at which a covariate's cell was blank."""

    covariate: str
    carried_forward: int
    filled: int


@dataclass(frozen=True)
class DataSummary:
    rows: int
    subjects: int
    person_periods: int
    outcomes: tuple[OutcomeCount, ...]
    censored: int
    duplicate_rows: int
    rows_after_outcome: int
    rows_without_length: int
    subjects_without_exposure: int
    gaps: int
    blanks: tuple[BlankCount, ...]
    dropped_terms: tuple[str, ...]
    latest_time: float | None = None
    """Where the data end, strays aside; for dates, in days from 1970."""

    def notices(self) -> Iterator[Notice]:
        for code, noun, text in (
            ("duplicate_rows", "row", "Dropped {} that repeated another."),
            ("rows_without_length", "row", "Found {} with start equal to stop; such rows add no exposure."),
            ("gaps", "gap", "Carried values forward over {} inside histories."),
        ):
            if count := getattr(self, code):
                yield Notice(code, text.format(counted(count, noun)))
        for blank in self.blanks:
            detail = (
                f"{quote(blank.covariate)} was blank at {counted(blank.carried_forward + blank.filled, 'landmark')} "
                f"of {self.person_periods:,}: {blank.carried_forward:,} took the last known value, and "
                f"{blank.filled:,} the median or commonest level."
            )
            yield Notice("blank_values", detail)
