"""One subject's F and S with intervals, beside lifelines' Cox prediction for one row."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

from benchmarks.speed import by_hand
from benchmarks.speed.book import HORIZON, as_subjects, histories, standard_book, standard_model, standard_panel
from benchmarks.speed.harness import Ratio, Row, agree, compared, interleave, timed
from riskcast.methods.forward.panel import Panel
from riskcast.numerics.arrays import count_within

_COX_ROWS = 100_000


def measure(scale: float) -> Iterator[Row]:
    book = standard_book(scale)
    model, cox, chosen = standard_model(book), _cox(standard_panel(book)), histories(book, 200, 12)
    subjects, names = as_subjects(chosen), list(cox.params_.index)
    rows = pd.DataFrame(by_hand.terms(chosen).select(names).cast(float).to_numpy(), columns=names)
    for at, subject in enumerate(subjects):
        by_hand.check_scores(model.score([subject]), model, chosen.slice(12 * at, 12))
    # Cox gives all twelve steps one set of effects, so the two can only be near each other.
    ours, theirs = model.score(subjects).survival.estimate[:, -1], cox.predict_survival_function(rows).iloc[-1]
    agree("the mean log hazard at twelve months", np.log(-np.log(ours)).mean(), np.log(-np.log(theirs)).mean(), 0.25)
    agree("the order of risk", np.corrcoef(np.log(-np.log([ours, theirs])))[0, 1], 1, 0.1)

    each_subject, each_row = cycle(subjects), cycle([rows.iloc[[at]] for at in range(len(rows))])
    ours, theirs = interleave(
        timed(lambda: model.score([next(each_subject)]), repeats=1000),
        timed(lambda: cox.predict_survival_function(next(each_row)), repeats=200),
        rounds=7,
    )
    work = "one subject in the library: 12 history rows, F and S with intervals"
    yield compared(work, "lifelines' Cox prediction for one row, no intervals", ours, theirs, Ratio.SPEED)


def _cox(panel: Panel) -> CoxPHFitter:
    """On a sample of the landmarks, each followed for twelve months at most."""
    sizes = np.ceil(panel.duration).astype(np.int64)
    left, defaulted = np.repeat(sizes, sizes) - count_within(sizes), np.repeat(panel.cause == 0, sizes)
    table = pd.DataFrame(panel.values.T, columns=panel.pipeline.names)
    table = table.assign(months=np.minimum(left, HORIZON), defaulted=defaulted & (left <= HORIZON))
    return CoxPHFitter().fit(table.sample(min(_COX_ROWS, len(table)), random_state=0), "months", "defaulted")
