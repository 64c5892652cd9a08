"""The number of events in a group of subjects."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from riskcast.arrays import Floats, Ints, matrix_function
from riskcast.curves import Known, Predictor
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.panel.cohort import Cohort
from riskcast.requests import PortfolioOptions

MOST_WORK = 5 * 10**9
_CELLS_AT_ONCE = 2**14
_DRAWS_AT_ONCE = 256

INDEPENDENCE = Notice(
    "assumes_independence",
    "The interval takes subjects as independent given their covariates. A shock that they share, such as a "
    "recession, makes the true range much wider.",
)


@dataclass(frozen=True)
class EventCount:
    """By horizon."""

    expected: Floats
    lower: Ints
    upper: Ints


@dataclass(frozen=True, kw_only=True)
class Portfolio:
    subject_count: int
    landmark: str | int | float | None
    """None where subjects have different landmarks."""
    horizons: tuple[int, ...]
    level: float
    events: EventCount
    method: Literal["resample"]
    draws: int
    seed: int
    shock: Literal["none"]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame({"horizon": self.horizons, **vars(self.events)})


def count_events(
    predictor: Predictor[Known], cohort: Cohort[Known], horizons: tuple[int, ...], options: PortfolioOptions
) -> EventCount:
    """The paper's algorithm 4: draw the parameters, then every subject's fate."""
    reach, asked = max(horizons), np.array(horizons) - 1
    if (work := len(cohort.ids) * reach * options.draws) > MOST_WORK:
        detail = (
            f"Subjects × horizon × draws is {work:.3g}; the limit is {MOST_WORK:.0e}. "
            "Ask for fewer `draws` or a shorter horizon."
        )
        raise InputError("too_large", detail)
    # A fixed order gives each subject the same random numbers however the rows arrived.
    values = predictor.for_portfolio(cohort.known, reach)
    at_estimate = predictor.event_probability(values, predictor.parameters.reshape(1, -1), reach)
    expected = np.array([probability.sum() for probability in at_estimate])
    counts = np.concatenate(list(_draw_counts(predictor, values, reach, options)), axis=1)
    # Rounded so that (1 − 0.95) / 2 is 0.025, and falls on the draw that it should.
    tails = np.round([(1 - options.level) / 2, (1 + options.level) / 2], 12)
    lower, upper = np.quantile(counts[asked], tails, axis=1, method="inverted_cdf")
    return EventCount(expected[asked], lower, upper)


def _draw_counts(predictor: Predictor[Any], values: Floats, reach: int, options: PortfolioOptions) -> Iterator[Ints]:
    """Batches of horizons by draws."""
    generator = np.random.default_rng(options.seed)
    root = matrix_function(predictor.covariance, np.sqrt)
    for done in range(0, options.draws, _DRAWS_AT_ONCE):
        draws = min(_DRAWS_AT_ONCE, options.draws - done)
        parameters = predictor.parameters.ravel() + generator.standard_normal((draws, len(root))) @ root
        # Single precision is several times faster, and its error is far below the simulation's own.
        parameters = parameters.astype(np.float32)
        counts = np.zeros((reach, draws), dtype=np.int64)
        for start in range(0, len(values), size := _CELLS_AT_ONCE // draws):
            subjects = values[start : start + size]
            # One uniform serves all horizons, so a count never falls as the horizon grows.
            fate = generator.random((draws, len(subjects)), dtype=np.float32)
            for step, probability in enumerate(predictor.event_probability(subjects, parameters, reach)):
                counts[step] += (fate < probability).sum(axis=1)
        yield counts


def pooled_warnings(ids: Sequence[str | int], by_subject: list[list[Notice]]) -> list[Notice]:
    """One warning for each kind that subjects have, with its first case."""
    counts: Counter[str] = Counter()
    first: dict[str, str] = {}
    for subject, notices in zip(ids, by_subject, strict=True):
        counts.update({notice.code for notice in notices})
        for notice in notices:
            if notice.code not in first:
                first[notice.code] = f"such as {quote(subject)}: {notice.detail}"
    return [Notice(code, f"{counted(counts[code], 'subject')}, {case}") for code, case in first.items()]
