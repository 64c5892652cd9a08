"""Sampling weights: how many subjects each stands for."""

from collections.abc import Iterator

import numpy as np

from riskcast.data.placeholders import placeholder_notices
from riskcast.data.rows import Rows, extremes_by_subject
from riskcast.errors import Notice, quote
from riskcast.io.numbers import read_numbers
from riskcast.numerics.arrays import Flags, Floats

LIGHTEST, HEAVIEST = 1e-9, 1e9
_WIDEST_RATIO = 1_000_000


def read_weights(rows: Rows) -> Floats | None:
    """By subject, from whichever of its rows give one."""
    if rows.spec.data.weight is None:
        return None
    column = rows.column(rows.spec.data.weight)
    values = read_numbers(column, hint="a weight is how many subjects this one stands for")
    if (outside := (values < LIGHTEST) | (values > HEAVIEST)).any():
        repair = "Correct these cells, and remove subjects that should not count."
        raise column.refuse("out_of_bounds", outside, f"must be from {LIGHTEST:g} to {HEAVIEST:g}", repair)
    weights = extremes_by_subject(values, rows.subject, len(rows.ids))[0]
    if (blank := np.isnan(weights)[rows.subject]).any():
        raise column.refuse(
            "blank_column", blank, "gives no weight", "Fill it in: 1 for a subject that was not sampled."
        )
    if (moved := values > weights[rows.subject]).any():
        raise column.refuse("not_constant", moved, "changes within a subject", "Give each subject one weight.")
    if (heavy := weights > _WIDEST_RATIO * weights.min()).any():
        problem = f"holds weights over {_WIDEST_RATIO:,} times its least, {weights.min():g}"
        raise column.refuse("out_of_bounds", heavy[rows.subject], problem, "Correct any that stand for 'unknown'.")
    return weights


def weight_notices(weights: Floats, rows: Rows) -> Iterator[Notice]:
    repair = "Unless they are real weights, correct them."
    yield from placeholder_notices(rows.spec.data.weight or "", weights, repair)
    share, heaviest = weights / weights.sum(), int(weights.argmax())
    # Under sampling, many subjects have the greatest weight; a stray code gives it to a few.
    if share[heaviest] > max(0.02, 10 / len(weights)):
        detail = (
            f"Subject {quote(rows.ids[heaviest])} alone has {share[heaviest]:.0%} of the weight, so the fit rests on a "
            f"few subjects. Check column {quote(rows.spec.data.weight)} for a code that stands for 'unknown'."
        )
        yield Notice("heavy_weight", detail)


def typical_weight(weights: Floats, cases: Flags) -> float:
    """Of the subjects with an outcome, or else of all. In units of it, their weights add up to the effective count."""
    own = weights[cases] if cases.any() else weights
    return float(own @ own / own.sum())
