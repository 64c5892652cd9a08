"""Measures of how closely two columns go together."""

import numpy as np
import polars as pl
from scipy.special import betainc

from riskcast.numerics.arrays import Flags, Floats
from riskcast.validation.metrics import auc

MIN_COUNT = 10
"""Fewer observations than this are no evidence."""
CRITICAL_Z = 4.75
"""The normal quantile for a one-sided p-value of one in a million."""


def binomial_p_value(hits: int, draws: int, population: Flags) -> float:
    """The chance of at least `hits` in `draws` random draws from `population`."""
    if hits == 0:
        return 1.0
    return float(betainc(hits, draws - hits + 1, population.mean()))


def rank_correlation(one: Floats, other: Floats, critical_z: float = CRITICAL_Z) -> float:
    """The absolute value of Spearman's correlation, or 0 if it is not significant. `one` may hold NaN."""
    known = ~np.isnan(one)
    one, other = one[known], other[known]
    if len(one) < MIN_COUNT or np.ptp(one) == 0 or np.ptp(other) == 0:
        return 0.0
    correlation = min(abs(float(np.corrcoef(ranks(one), ranks(other))[0, 1])), 1 - 1e-12)
    fisher_z = np.arctanh(correlation) * np.sqrt(len(one) - 3)
    return correlation if fisher_z > critical_z else 0.0


def auc_margin(score: Floats, is_case: Flags) -> float:
    """How far the AUC lies from 0.5, in either direction."""
    area = auc(score, is_case)
    return 0.0 if area is None else abs(area - 0.5)


def goodman_kruskal_lambda(target: Floats, given: Floats) -> float:
    """The share of the errors in guessing `target` that knowing `given` removes."""
    cells = pl.DataFrame({"target": target, "given": given}).group_by("target", "given").len()
    errors_without = len(target) - int(cells.group_by("target").agg(pl.sum("len"))["len"].to_numpy().max(initial=0))
    errors_with = len(target) - int(cells.group_by("given").agg(pl.max("len"))["len"].sum())
    return 1 - errors_with / errors_without if errors_without else 0.0


def ranks(values: Floats) -> Floats:
    return pl.Series(values).rank().to_numpy()
