"""A Poisson regression of the counts by period and region on the series, with an effect for each period.

The period effects have the prior of `period_effects.py`. A national series is told from them only by how it moves
over the periods, so a book with one recession knows its effect no better than one recession can show.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from riskcast.methods.forward.covariance import PRIOR_INFLATION
from riskcast.methods.forward.economy.counts import CellCounts
from riskcast.methods.forward.period_effects import FIRST_VARIANCE, choose_precision
from riskcast.numerics.arrays import Flags, Floats, Ints, matrix_function

# The next two are of a log hazard ratio for one standard deviation of a series.
_PRIOR_SD = 0.35
_SD_BETWEEN_STEPS = 0.1
_MOST_EFFECTS = 120
_MOST_ITERATIONS = 50


def regress(counts: CellCounts, blocks: Sequence[int], used: Flags, signs: Floats) -> tuple[Floats, Floats]:
    """For one cause's blocks: the effects of regressors whose standard deviations are 1, and symmetric roots of their
    covariances. `signs` is 1, −1 or 0 for each regressor.

    The blocks count the same outcomes, so they err together. One that is poorly measured leans on the others.
    """
    effects, roots = np.zeros((len(blocks), len(used))), np.zeros((len(blocks), len(used), len(used)))
    if not used.any():
        return effects, roots
    found = [_fit_block(counts, block, used) for block in blocks]
    own, covariances = (np.array(each) for each in zip(*found, strict=True))
    own_roots = np.array([matrix_function(each, np.sqrt) for each in covariances])
    variances = np.trace(covariances, axis1=1, axis2=2) / used.sum()
    weights = variances**-2 / (variances**-2).sum()
    trust = _SD_BETWEEN_STEPS**2 / (_SD_BETWEEN_STEPS**2 + variances - variances.min())
    blend = np.diag(trust) + np.outer(1 - trust, weights)
    for at, (effect, root) in enumerate(zip(blend @ own, np.tensordot(blend, own_roots, 1), strict=True)):
        effects[at, used], roots[at][np.ix_(used, used)] = _with_signs(effect, root, signs[used]), root
    return effects, roots


def _with_signs(effects: Floats, root: Floats, signs: Floats) -> Floats:
    """The likeliest effects among those with the right signs."""
    if (effects * signs >= 0).all():
        return effects
    whitener, bounds = np.linalg.inv(root), (np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf))
    return np.asarray(lsq_linear(whitener, whitener @ effects, bounds, method="bvls").x.clip(*bounds))


def _fit_block(counts: CellCounts, block: int, used: Flags) -> tuple[Floats, Floats]:
    """The effects and their covariance."""
    width, regions = -(-(int(counts.period.max()) + 1) // _MOST_EFFECTS), int(counts.region.max()) + 1
    cells, cell = np.unique(counts.period // width * regions + counts.region, return_inverse=True)
    observed, expected = (
        np.bincount(cell, each[block]).astype(np.float64) for each in (counts.observed, counts.expected)
    )
    sums = [np.bincount(cell, counts.expected[block] * each) for each in counts.regressors[block].T[used]]
    period, seen, size = cells // regions, expected > 0, 1 + len(sums)
    if not observed[seen].any():
        return np.zeros(len(sums)), _PRIOR_SD**2 * np.eye(len(sums))
    observed, expected, is_period = observed[seen], expected[seen], _indicators(period[seen], int(period.max()) + 1)
    lines = np.column_stack([np.ones(len(expected)), *(each[seen] / expected for each in sums)])
    design = sparse.hstack([sparse.csr_array(lines), is_period], format="csr")
    of_lines, vague = np.diag([1e-4, *[_PRIOR_SD**-2] * len(sums)]), np.eye(is_period.shape[1]) / FIRST_VARIANCE

    point = np.zeros(design.shape[1])
    point[0] = np.log(observed.sum() / expected.sum())
    point, covariance = _maximise(design, observed, expected, block_diag(of_lines, vague), point)
    posterior = np.linalg.inv(covariance[size:, size:])
    # A series can pass for a hidden cycle by chance, so a calm remainder is weak evidence that there is none.
    chosen = choose_precision(posterior - vague, posterior @ point[size:], expect_cycle=True)
    point, covariance = _maximise(design, observed, expected, block_diag(of_lines, chosen), point)

    pulls = covariance[1:size]
    own = pulls[:, 1:size] + (PRIOR_INFLATION - 1) * pulls[:, size:] @ chosen @ pulls[:, size:].T
    if regions > 1:
        # Regions have ups and downs of their own, which only the spread of their scores can show.
        misses = (observed - expected * np.exp(design @ point))[:, None] * (design @ pulls.T)
        by_region = _indicators(cells[seen] % regions, regions).T @ misses
        stretch = np.sqrt(np.maximum((by_region**2).sum(axis=0) * regions / (regions - 1) / np.diag(own), 1))
        own *= np.outer(stretch, stretch)
    return point[1:size], own


def _indicators(group: Ints, groups: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape=(len(group), groups))


def _maximise(
    design: sparse.csr_array, observed: Floats, expected: Floats, precision: Floats, point: Floats
) -> tuple[Floats, Floats]:
    """The posterior's mode and covariance, by Newton steps that move no log rate by more than 1."""
    for _ in range(_MOST_ITERATIONS):
        fitted = expected * np.exp(design @ point)
        covariance = np.linalg.inv((design.T @ design.multiply(fitted[:, None])).toarray() + precision)
        step = covariance @ (design.T @ (observed - fitted) - precision @ point)
        point = point + step / max(move := np.abs(design @ step).max(), 1)
        if move < 1e-4:
            break
    return point, covariance
