"""The weighted whole of a subject's curves under several scenarios."""

from collections.abc import Sequence

import numpy as np

from riskcast.methods.curves import Curve, Curves
from riskcast.numerics.arrays import Floats


def mix(parts: Sequence[Curves], weights: Floats) -> Curves:
    """The scenarios share one set of estimates, so it is their gradients that add up, and not their variances."""
    if not all(np.allclose(each.covariance, parts[0].covariance, rtol=1e-9, atol=0) for each in parts[1:]):
        parts = list(map(_standardised, parts))
    parts, weights = [each for each, weight in zip(parts, weights, strict=True) if weight], weights[weights > 0]
    counts = [each.count for each in parts if each.count]
    return Curves(
        [_mean_probability(own, weights) for own in zip(*(each.causes for each in parts), strict=True)],
        _mean_probability([each.survival for each in parts], weights),
        _mean_probability([each.still_active for each in parts], weights),
        parts[0].covariance,
        _mean_count(counts, weights) if counts else None,
    )


def _standardised(curves: Curves) -> Curves:
    """In independent errors of size 1. Where a scenario changes an error's size, it is still one and the same error."""
    sizes, axes = np.linalg.eigh(curves.covariance)
    root = (axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]) @ axes.swapaxes(-1, -2)

    def standard(curve: Curve) -> Curve:
        return Curve(curve.hazard, curve.gradient @ root, curve.rising)

    causes, count = list(map(standard, curves.causes)), standard(curves.count) if curves.count else None
    return Curves(causes, standard(curves.survival), standard(curves.still_active), np.eye(root.shape[-1]), count)


def _mean_probability(curves: Sequence[Curve], weights: Floats) -> Curve:
    """Rising or falling, exp(−hazard) is averaged. Measuring from the least hazard keeps precision at both ends."""
    hazards = np.array([each.hazard for each in curves])
    least = hazards.min(axis=0)
    shares = weights[:, None, None] * np.exp(least - hazards)
    total, shortfall = shares.sum(axis=0), np.tensordot(weights, np.expm1(least - hazards), axes=1)
    hazard = least - np.where(total < 0.5, np.log(total), np.log1p(np.maximum(shortfall, -0.5)))
    gradient = np.einsum("ksh,kshq->shq", shares / total, [each.gradient for each in curves])
    return Curve(hazard, gradient, curves[0].rising)


def _mean_count(curves: Sequence[Curve], weights: Floats) -> Curve:
    hazard = np.tensordot(weights, [each.hazard for each in curves], axes=1)
    return Curve(hazard, np.tensordot(weights, [each.gradient for each in curves], axes=1), rising=True)
