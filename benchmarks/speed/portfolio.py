"""The analytic interval for a million subjects' count, beside resampling."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed.book import HORIZON, histories, standard_book, standard_model
from benchmarks.speed.harness import Ratio, Row, agree, compared, interleave, timed
from riskcast.numerics.arrays import Floats
from riskcast.numerics.threads import limit_threads
from riskcast.prediction.portfolio.assess import assess
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.results import EventCount
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.prediction.request import PredictionRequest
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.requests import PortfolioMethod, PortfolioOptions, PredictionOptions
from riskcast.warming import warm

SUBJECTS, DRAWS, HORIZONS = 1_000_000, 1000, tuple(range(1, HORIZON + 1))
# Resampling is timed on this share of the subjects, and its time scaled up.
PART = 1 / 50


def measure(scale: float) -> Iterator[Row]:
    warm("scoring")
    # Neither side shares out its work, so both are held to one thread.
    limit_threads(1)
    book = standard_book(scale)
    model = standard_model(book)
    # The book's open reports, drawn at random, each as a subject. Reading them is the same for both, and is not timed.
    question = PredictionRequest.of(
        model._model, histories(book, round(300_000 * scale), 3), PredictionOptions(), False
    )
    values = model._fitted.cohort(question.selection, HORIZON, question.scenarios).inputs
    values = np.asfortranarray(np.random.default_rng(0).choice(values, round(SUBJECTS * scale)))
    part = np.asfortranarray(values[: round(len(values) * PART)])

    def count(values: Floats, method: PortfolioMethod) -> EventCount:
        holdings = Holdings(model._fitted.predictor, values, HORIZON, np.full(len(values), LONGEST_HORIZON))
        return assess(holdings, NO_SHOCK, HORIZONS, PortfolioOptions(method=method, draws=DRAWS))[0].events

    found, drawn = count(part, "analytic"), count(part, "resample")
    # From 1,000 draws a 95% limit has an error of 0.022 of the interval's width, and limits are whole numbers.
    within = 1 + 4 * 0.022 * (found.upper - found.lower)
    agree("the portfolio's limits", [found.lower, found.upper], [drawn.lower, drawn.upper], within)

    ours, theirs = interleave(
        timed(lambda: count(values, "analytic")), timed(lambda: count(part, "resample")), rounds=5
    )
    work = f"analytic portfolio interval, {len(values):,} subjects at {HORIZON} horizons, from their terms"
    beside = f"`resample`, {DRAWS:,} draws ({len(part):,} of the subjects timed, scaled up)"
    yield compared(work, beside, ours, theirs / PART, Ratio.SPEED)
