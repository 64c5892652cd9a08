"""The sandwich H⁻¹ (B + P) H⁻¹ over all causes and steps, clustered by subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array

from riskcast.arrays import Floats
from riskcast.forward.likelihood import outcome_terms, rate
from riskcast.forward.newton import Optimum
from riskcast.forward.risk_sets import Chunk


@dataclass(frozen=True)
class FittedBlock:
    cause: int
    steps: range
    optimum: Optimum
    padded: bool


def score_products(chunk: Chunk, blocks: Sequence[FittedBlock], *, exact_time: bool) -> Floats:
    """A chunk's part of B: the sum of the outer products of its subjects' stacked scores."""
    rows = np.ascontiguousarray(chunk.design.T)
    subject, columns = chunk.subject.astype(np.int32), np.arange(len(rows) + 1, dtype=np.int32)
    scores = np.empty((chunk.subject_count, len(blocks), rows.shape[1]))
    for at, block in enumerate(blocks):
        design, exposure = chunk.exposure(block.cause, block.steps)
        predictor, size = block.optimum.coefficients @ design, len(exposure)
        struck = chunk.struck(block.cause, block.steps)
        _, slope, _ = outcome_terms(predictor[struck], exact_time=exact_time)
        residual = -exposure * rate(predictor)
        residual[struck] += slope
        by_subject = csc_array((residual, subject[:size], columns[: size + 1]), shape=(len(scores), size))
        scores[:, at] = by_subject @ rows[:size]
    stacked = scores.reshape(len(scores), -1)
    return stacked.T @ stacked


def sandwich(blocks: Sequence[FittedBlock], products: Floats, precision: Floats) -> Floats:
    # A padded block's scores show no spread, so its own information stands in for them.
    filling = products + block_diag(*(each.optimum.information if each.padded else precision for each in blocks))
    inverses = np.linalg.inv([block.optimum.information for block in blocks])
    for _ in ("left", "right"):
        filling = (inverses @ filling.reshape(len(blocks), len(precision), -1)).reshape(products.shape).T
    return np.asarray((filling + filling.T) / 2)
