"""The sandwich H⁻¹ (B + P) H⁻¹ over all causes and steps, clustered by subject.

On thin data B is too small, for two reasons that the `adjusted` covariance mends:
a subject pulls the fit towards itself, and outcomes that never happened show no spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from riskcast.arrays import Floats, matrix_function
from riskcast.forward.likelihood import outcome_terms, rate
from riskcast.forward.newton import Optimum
from riskcast.forward.risk_sets import Chunk
from riskcast.options import Options

# Scores are trusted where they show at least this share of the variance that the model implies.
_CREDIBLE_SHARE = 0.5


@dataclass(frozen=True)
class FittedBlock:
    cause: int
    steps: range
    span: Floats
    """Whitened terms by the coordinates of `optimum`."""
    optimum: Optimum
    padded: bool

    @cached_property
    def coefficients(self) -> Floats:
        return self.span @ self.optimum.coefficients

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(self.span @ self.optimum.inverse @ self.span.T)


def score_products(chunk: Chunk, blocks: Sequence[FittedBlock], options: Options) -> Floats:
    """A chunk's part of B: the sum of the outer products of its subjects' stacked scores."""
    rows = np.ascontiguousarray(chunk.design.T)
    scores = np.hstack([_subject_scores(chunk, rows, block, options) for block in blocks])
    return scores.T @ scores


def _subject_scores(chunk: Chunk, rows: Floats, block: FittedBlock, options: Options) -> Floats:
    design, exposure = chunk.exposure(block.cause, block.steps)
    size, struck = len(exposure), chunk.struck(block.cause, block.steps)
    rows, subject = rows[:size], chunk.subject[:size]
    predictor = block.coefficients @ design
    _, slope, curvature = outcome_terms(predictor[struck], exact_time=options.likelihood == "exact_time")
    slope, curvature = (each * chunk.weights(block.cause, struck) for each in (slope, curvature))
    weight = exposure * rate(predictor)
    by_subject = csc_array((-weight, subject, np.arange(size + 1)), shape=(chunk.subject_count, size))
    by_subject.data[struck] += slope
    scores: Floats = by_subject @ rows
    if options.adjusts_covariance:
        # To first order, the score at the fit that leaves the subject out: s + H_subject H⁻¹ s.
        weight[struck] += curvature
        by_subject.data = weight * np.einsum("ij,ij->i", rows, (scores @ block.inverse).take(subject, axis=0))
        scores += by_subject @ rows
    return scores


def sandwich(blocks: Sequence[FittedBlock], products: Floats, precision: Floats, options: Options) -> Floats:
    terms = len(precision)
    filling = products + np.kron(np.eye(len(blocks)), precision)
    # One column of shortfalls per cause: its steps lack the same outcomes, so they err together.
    shortfalls = np.zeros((len(blocks), terms, blocks[-1].cause + 1, terms))
    for at, block in enumerate(blocks):
        if options.adjusts_covariance or block.padded:
            own = slice(at * terms, (at + 1) * terms)
            root = _shortfall_root(block.span.T @ filling[own, own] @ block.span, block.optimum.information)
            shortfalls[at, :, block.cause] = block.span @ root @ block.span.T
    roots = shortfalls.reshape(len(filling), -1)
    filling += roots @ roots.T
    inverses = np.array([block.inverse for block in blocks])
    for _ in ("left", "right"):
        filling = (inverses @ filling.reshape(len(blocks), terms, -1)).reshape(products.shape).T
    return np.asarray((filling + filling.T) / 2)


def _shortfall_root(shown: Floats, information: Floats) -> Floats:
    """A root of the variance to add: none where `shown` is credible, rising to all of H where it is zero."""
    root = matrix_function(information, np.sqrt)
    shares = np.linalg.solve(root, np.linalg.solve(root, shown).T)
    return root @ matrix_function(shares, lambda share: np.sqrt(np.maximum(1 - share / _CREDIBLE_SHARE, 0)))
