"""Delta-method intervals and simultaneous bands."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from riskcast.methods.curves import Curve
from riskcast.numerics.arrays import Floats, at_start, matrix_function
from riskcast.numerics.kernels import Floats3, Ints1, Kernel, decay
from riskcast.prediction.scores import Interval
from riskcast.spec.requests import ScoreOptions

_TINY = 1e-300
_ROUNDING = 1e-13
_FEW_LEFT = 1e-8
_BAND_DRAWS = 4096
_LARGEST_HAZARD = 700.0


@lru_cache(maxsize=64)
def critical_value(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def interval(curve: Curve, covariance: Floats, options: ScoreOptions, *, band: bool = False) -> Interval:
    """Limits are hazard × exp(± z × the standard error of log hazard), so they stay within [0, 1]."""
    slope, weighted, log_error = _on_log_scale(curve, covariance)
    estimate = curve.probability(curve.hazard)
    std_error = np.exp(-curve.hazard) * curve.hazard * log_error

    def limits(critical: float | Floats) -> tuple[Floats, Floats]:
        if options.interval == "symmetric":
            return np.maximum(estimate - critical * std_error, 0), np.minimum(estimate + critical * std_error, 1)
        factor = np.exp(np.minimum(critical * log_error, 600))
        less, more = curve.probability(curve.hazard / factor), curve.probability(curve.hazard * factor)
        return (less, more) if curve.rising else (more, less)

    pointwise = limits(critical_value(options.level))
    if not band:
        return Interval(estimate, std_error, *pointwise)
    critical = [band_critical_value(each, options.level) for each in weighted @ slope.swapaxes(1, 2)]
    return Interval(estimate, std_error, *pointwise, *limits(np.array(critical)[:, None]))


@Kernel
def set_limits(
    curves: Floats3,
    critical: float,
    symmetric: bool,
    horizons: Ints1,
    periods_left: Ints1,
    first: int,
    parts: Floats3,
    found: Floats3,
) -> bool:
    """`interval` for what `FastCurves` gives. The four parts of F and the four of S go into `found`, as subjects by
    horizons from subject `first` on. `parts` is room to work in: 4 by steps by subjects. False unless all are
    finite."""
    is_finite = True
    _, steps, subjects = curves.shape
    for curve in range(2):
        rising = curve == 0
        for step in range(steps):
            own, error = curves[curve, step], curves[2 + curve, step]
            estimate, std_error, lower, upper = parts[0, step], parts[1, step], parts[2, step], parts[3, step]
            for at in range(subjects):
                surviving, happened = decay(min(own[at], _LARGEST_HAZARD))
                estimate[at], std_error[at] = happened if rising else surviving, surviving * own[at] * error[at]
            if symmetric:
                for at in range(subjects):
                    lower[at] = max(estimate[at] - critical * std_error[at], 0.0)
                    upper[at] = min(estimate[at] + critical * std_error[at], 1.0)
                continue
            for at in range(subjects):
                lower[at] = upper[at] = decay(-min(critical * error[at], 600.0))[0]
            less, more = (lower, upper) if rising else (upper, lower)
            for at in range(subjects):
                surviving, happened = decay(min(own[at] / less[at], _LARGEST_HAZARD))
                less[at] = happened if rising else surviving
            for at in range(subjects):
                surviving, happened = decay(min(own[at] * more[at], _LARGEST_HAZARD))
                more[at] = happened if rising else surviving
        for part in range(4):
            for at in range(subjects):
                for place in range(len(horizons)):
                    step = min(horizons[place], periods_left[first + at]) - 1
                    found[4 * curve + part, first + at, place] = parts[part, step, at]
                    is_finite &= math.isfinite(parts[part, step, at])
    return is_finite


def restricted_mean(survival: Curve, covariance: Floats, options: ScoreOptions) -> Interval:
    """RMRL by the trapezoid rule, in periods. RMRL / τ is a mean survival, and gets that kind of interval."""
    horizon = np.arange(1, survival.hazard.shape[1] + 1)
    lost = -np.expm1(-survival.hazard)
    lost_gradient = (1 - lost)[..., None] * survival.gradient
    mean_lost = (lost.cumsum(axis=1) - lost / 2) / horizon
    gradient = (lost_gradient.cumsum(axis=1) - lost_gradient / 2) / (horizon * (1 - mean_lost))[..., None]
    mean = interval(Curve(-np.log1p(-mean_lost), gradient, rising=False), covariance, options)
    return Interval(*(horizon * part for part in (mean.estimate, mean.std_error, mean.lower, mean.upper)))


def expected_count(count: Curve, covariance: Floats, options: ScoreOptions) -> Interval:
    estimate, log_error = count.hazard, _on_log_scale(count, covariance)[2]
    reach = critical_value(options.level) * log_error
    if options.interval == "symmetric":
        return Interval(estimate, estimate * log_error, estimate * np.maximum(1 - reach, 0), estimate * (1 + reach))
    factor = np.exp(np.minimum(reach, 600))
    return Interval(estimate, estimate * log_error, estimate / factor, estimate * factor)


def by_period(event: Curve, active: Curve) -> tuple[Curve, Curve]:
    """Each period's chance of the event: as seen from the landmark, and for a subject still active when it begins."""
    surviving, there = np.exp(-event.hazard), np.exp(-at_start(active.hazard))
    earlier = np.exp(-at_start(event.hazard))
    chance = earlier * -np.expm1(at_start(event.hazard) - event.hazard)
    gradient = surviving[..., None] * event.gradient - earlier[..., None] * at_start(event.gradient)
    # Once next to nobody is left the ratio is all rounding, so the last sound one carries on.
    sound = np.maximum.accumulate(np.where(there > _FEW_LEFT, np.arange(chance.shape[1]), 0), axis=1)
    pick = np.arange(len(chance))[:, None], sound
    given = chance[pick] / there[pick]
    d_given = gradient[pick] / there[pick][..., None] + given[..., None] * at_start(active.gradient)[pick]
    return _from_chance(chance, gradient), _from_chance(given, d_given)


def band_critical_value(covariance: Floats, level: float) -> float:
    """The `level` quantile of the largest standardised error along a curve (the paper's algorithm 3)."""
    size = len(covariance)
    error = np.sqrt(np.maximum(np.diag(covariance), _TINY))
    # The root of an eigenvalue that is only rounding would show in the ninth digit.
    correlation = np.clip(covariance / error / error[:, None], -1, 1)
    root = matrix_function(correlation, lambda values: np.sqrt(values * (values > _ROUNDING)))
    largest = np.abs(root @ _normal_points(size)).max(axis=0)
    # The truth lies between the values for one horizon and for independent horizons (Šidák).
    return float(np.clip(np.quantile(largest, level), ndtri((1 + level) / 2), ndtri((1 + level ** (1 / size)) / 2)))


def _from_chance(chance: Floats, gradient: Floats) -> Curve:
    chance = np.clip(chance, 0, 1 - 1e-15)
    return Curve(-np.log1p(-chance), gradient * ((chance > 0) / (1 - chance))[..., None], rising=True)


def _on_log_scale(curve: Curve, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The gradient of the log hazard, that times the covariance, and the standard error."""
    slope = curve.gradient / np.maximum(curve.hazard, _TINY)[..., None]
    weighted = slope @ covariance
    return slope, weighted, np.sqrt(np.maximum(np.vecdot(weighted, slope), 0))


@lru_cache(maxsize=8)
def _normal_points(size: int) -> Floats:
    # Importing this takes as long as all of Riskcast.
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.MultivariateNormalQMC(np.zeros(size), rng=0).random(_BAND_DRAWS).T)
