"""The sandwich H⁻¹ (B + P) H⁻¹ over all causes and steps, clustered by subject.

On thin data B is too small, for two reasons that the `adjusted` covariance mends:
a subject pulls the fit towards itself, and outcomes that never happened show no spread.

Calendar effects are integrated out. Each term is then measured from its mean at the landmark's date, as far as the
effects absorb that mean, and what the cycle might have been adds to the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.forward.likelihood import Likelihoods, outcome_terms
from riskcast.methods.forward.newton import NewtonSearch
from riskcast.methods.forward.risk_sets import DateBins, Steps, Tile
from riskcast.numerics.arrays import Flags, Floats, count_within, matrix_function
from riskcast.spec.options import Options

# Scores are trusted where they show at least this share of the variance that the model implies.
_CREDIBLE_SHARE = 0.5
PRIOR_INFLATION = 1.2
"""On the variance that a prior adds, if its own size is estimated: as for Student's t with 12 degrees of freedom."""


@dataclass(frozen=True)
class Optimum:
    """Each array is by block first. The information and its inverses are of the coefficients alone."""

    steps: Steps
    coefficients: Floats
    information: Floats
    inverses: Floats
    """Within `spans`."""
    spans: Sequence[Floats]
    padded: Flags
    precision: Floats
    bins: DateBins
    effects: Floats
    centres: Floats
    """Then by bin and by term: the share of the terms that the bin's effect absorbs."""
    cycle_roots: Floats
    """Each as `cycle_root` gives it."""

    @classmethod
    def of(cls, search: NewtonSearch, likelihoods: Likelihoods, spans: Sequence[Floats]) -> Self:
        terms, information, precision = len(spans[0]), search.information, likelihoods.precision
        crossed = information[:, terms:, :terms]
        centres = np.linalg.solve(information[:, terms:, terms:], crossed)
        return cls(
            steps=likelihoods.exposure.steps,
            coefficients=search.points[:, :terms].copy(),
            information=information[:, :terms, :terms] - crossed.swapaxes(1, 2) @ centres,
            inverses=search.inverses[:, :terms, :terms],
            spans=spans,
            padded=np.array([own.padded for own in likelihoods.outcomes]),
            precision=precision[0, :terms, :terms],
            bins=likelihoods.exposure.bins,
            effects=search.points[:, terms:],
            centres=centres,
            cycle_roots=np.array(list(map(cycle_root, centres, precision[:, terms:, terms:]))),
        )


def cycle_root(centres: Floats, precision: Floats) -> Floats:
    """Terms by bins: the scores that one standard shock to the cycle would add."""
    return centres.T @ matrix_function(PRIOR_INFLATION * precision, np.sqrt)


def score_products(tiles: Sequence[Tile], optimum: Optimum, options: Options) -> tuple[Floats, Floats]:
    """These tiles' part of B: the sum of the outer products of their subjects' stacked scores. And the scores that it
    leaves for `spell_products`."""
    scores = np.concatenate([_subject_scores(tile, optimum, options) for tile in tiles])
    stacked, is_spell = scores.reshape(len(scores), -1), np.concatenate([tile.cluster for tile in tiles]) >= 0
    spells, stacked[is_spell] = stacked[is_spell], 0
    return stacked.T @ stacked, spells


def spell_products(tiles: Sequence[Tile], spells: Floats) -> Floats:
    """The part of B from subjects that cured, each of whose spells add up to one score."""
    cluster = np.concatenate([tile.cluster for tile in tiles])
    found, place = np.unique(cluster[cluster >= 0], return_inverse=True)
    totals = np.zeros((len(found), spells.shape[1]))
    np.add.at(totals, place, spells)
    return totals.T @ totals


def _subject_scores(tile: Tile, optimum: Optimum, options: Options) -> Floats:
    """Subjects by blocks by terms."""
    steps, by_subject = optimum.steps, tile.design
    block_at = np.repeat(np.arange(len(steps)), steps.length).reshape(steps.cause[-1] + 1, -1)
    counts = np.minimum(tile.landmarks, block_at.shape[1]) * (tile.cause >= 0)
    subject, step = np.repeat(np.arange(len(counts)), counts), count_within(counts)
    block = block_at[tile.cause[subject], step]
    effects = centres = None
    predictor = np.vecdot(by_subject[subject, step], optimum.coefficients[block])
    if optimum.effects.size:
        bins = optimum.bins.of(tile.dates)
        effects, centres = optimum.effects.T[bins], optimum.centres[:, bins]
        predictor += effects[step, block]
    _, slope, curvature = outcome_terms(predictor, exact_time=options.likelihood == "exact_time")
    weight = (1 if tile.weight is None else tile.weight[subject]) / steps.weight_unit[block]

    def total(weights: Floats) -> Floats:
        """Over each subject's landmarks, of the weights times the terms."""
        sums = weights.swapaxes(1, 2) @ by_subject
        if centres is not None:
            sums -= (np.ascontiguousarray(weights.transpose(2, 0, 1)) @ centres).swapaxes(0, 1)
        return sums

    expected, outcomes = tile.expected(optimum.coefficients, steps, effects), (subject, step, block)
    # A place that only pads the tile has no terms, but it has a date.
    expected *= by_subject[:, :, :1]
    as_exposed = expected[outcomes]
    expected[outcomes] -= weight * slope
    scores = -total(expected)
    if options.adjusts_covariance:
        # To first order, the score at the fit that leaves the subject out: s + H_subject H⁻¹ s.
        expected[outcomes] = as_exposed + weight * curvature
        pulls = scores.swapaxes(0, 1) @ optimum.inverses
        moves = by_subject @ pulls.transpose(1, 2, 0)
        if centres is not None:
            moves -= (pulls @ centres.swapaxes(1, 2)).transpose(1, 2, 0)
        expected *= moves
        scores += total(expected)
    return scores


def sandwich(optimum: Optimum, products: Floats, options: Options) -> Floats:
    blocks, terms = optimum.coefficients.shape
    filling = products + np.kron(np.eye(blocks), optimum.precision) + _cycle_products(optimum)
    # One column of shortfalls per cause: its steps lack the same outcomes, so they err together.
    shortfalls = np.zeros((blocks, terms, optimum.steps.cause[-1] + 1, terms))
    for at in np.flatnonzero(optimum.padded | options.adjusts_covariance).tolist():
        own, span = slice(at * terms, (at + 1) * terms), optimum.spans[at]
        root = shortfall_root(span.T @ filling[own, own] @ span, span.T @ optimum.information[at] @ span)
        shortfalls[at, :, optimum.steps.cause[at]] = span @ root @ span.T
    roots = shortfalls.reshape(len(filling), -1)
    filling += roots @ roots.T
    for _ in ("left", "right"):
        filling = (optimum.inverses @ filling.reshape(blocks, terms, -1)).reshape(products.shape).T
    return np.asarray((filling + filling.T) / 2)


def shortfall_root(shown: Floats, information: Floats) -> Floats:
    """A root of the variance to add: none where `shown` is credible, rising to all of H where it is zero."""
    root = matrix_function(information, np.sqrt)
    shares = np.linalg.solve(root, np.linalg.solve(root, shown).T)
    return root @ matrix_function(shares, lambda share: np.sqrt(np.maximum(1 - share / _CREDIBLE_SHARE, 0)))


def _cycle_products(optimum: Optimum) -> Floats:
    """A cause's steps all feel the same shocks, each in the period of its outcome. So they err together."""
    steps, (blocks, terms, bins) = optimum.steps, optimum.cycle_roots.shape
    delays = (steps.start + steps.length // 2) // optimum.bins.width
    roots = np.zeros((blocks, terms, bins + delays.max()))
    for own, root, delay in zip(roots, optimum.cycle_roots, delays, strict=True):
        own[:, delay : delay + bins] = root
    flat, cause = roots.reshape(blocks * terms, -1), np.repeat(steps.cause, terms)
    return np.asarray(flat @ flat.T * (cause[:, None] == cause))
