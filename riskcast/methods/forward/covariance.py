"""The sandwich H⁻¹ (B + P) H⁻¹ over all causes and steps, clustered by subject.

On thin data B is too small, for two reasons that the `adjusted` covariance mends:
a subject pulls the fit towards itself, and outcomes that never happened show no spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskcast.methods.forward.likelihood import outcome_terms
from riskcast.methods.forward.risk_sets import Steps, Tile
from riskcast.numerics.arrays import Flags, Floats, count_within, matrix_function
from riskcast.spec.options import Options

# Scores are trusted where they show at least this share of the variance that the model implies.
_CREDIBLE_SHARE = 0.5


@dataclass(frozen=True)
class Optimum:
    """Each field is by block first."""

    steps: Steps
    coefficients: Floats
    information: Floats
    inverses: Floats
    """Within `spans`."""
    spans: Sequence[Floats]
    padded: Flags


def score_products(tiles: Sequence[Tile], optimum: Optimum, options: Options) -> Floats:
    """These tiles' part of B: the sum of the outer products of their subjects' stacked scores."""
    scores = np.concatenate([_subject_scores(tile, optimum, options) for tile in tiles])
    stacked = scores.reshape(len(scores), -1)
    return stacked.T @ stacked


def _subject_scores(tile: Tile, optimum: Optimum, options: Options) -> Floats:
    """Subjects by blocks by terms."""
    steps, by_subject = optimum.steps, tile.design
    block_at = np.repeat(np.arange(len(steps)), steps.length).reshape(steps.cause[-1] + 1, -1)
    counts = np.minimum(tile.landmarks, block_at.shape[1]) * (tile.cause >= 0)
    subject, step = np.repeat(np.arange(len(counts)), counts), count_within(counts)
    block = block_at[tile.cause[subject], step]
    predictor = np.vecdot(by_subject[subject, step], optimum.coefficients[block])
    _, slope, curvature = outcome_terms(predictor, exact_time=options.likelihood == "exact_time")
    weight = (1 if tile.weight is None else tile.weight[subject]) / steps.weight_unit[block]

    expected, struck = tile.expected(optimum.coefficients, steps), (subject, step, block)
    as_exposed = expected[struck]
    expected[struck] -= weight * slope
    scores: Floats = -(expected.swapaxes(1, 2) @ by_subject)
    if options.adjusts_covariance:
        # To first order, the score at the fit that leaves the subject out: s + H_subject H⁻¹ s.
        expected[struck] = as_exposed + weight * curvature
        expected *= by_subject @ (scores.swapaxes(0, 1) @ optimum.inverses).transpose(1, 2, 0)
        scores += expected.swapaxes(1, 2) @ by_subject
    return scores


def sandwich(optimum: Optimum, products: Floats, precision: Floats, options: Options) -> Floats:
    blocks, terms = optimum.coefficients.shape
    filling = products + np.kron(np.eye(blocks), precision)
    # One column of shortfalls per cause: its steps lack the same outcomes, so they err together.
    shortfalls = np.zeros((blocks, terms, optimum.steps.cause[-1] + 1, terms))
    for at in np.flatnonzero(optimum.padded | options.adjusts_covariance).tolist():
        own, span = slice(at * terms, (at + 1) * terms), optimum.spans[at]
        root = _shortfall_root(span.T @ filling[own, own] @ span, span.T @ optimum.information[at] @ span)
        shortfalls[at, :, optimum.steps.cause[at]] = span @ root @ span.T
    roots = shortfalls.reshape(len(filling), -1)
    filling += roots @ roots.T
    for _ in ("left", "right"):
        filling = (optimum.inverses @ filling.reshape(blocks, terms, -1)).reshape(products.shape).T
    return np.asarray((filling + filling.T) / 2)


def _shortfall_root(shown: Floats, information: Floats) -> Floats:
    """A root of the variance to add: none where `shown` is credible, rising to all of H where it is zero."""
    root = matrix_function(information, np.sqrt)
    shares = np.linalg.solve(root, np.linalg.solve(root, shown).T)
    return root @ matrix_function(shares, lambda share: np.sqrt(np.maximum(1 - share / _CREDIBLE_SHARE, 0)))
