"""Gaussian covariate paths, conditional on their observations.

For each kind of path, a function gives the log density of the observations, and the coefficients that turn standard
normal draws into draws of the path. These functions take complex parameters so that they can be differentiated by the
complex-step method, which is exact to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Complexes1, Complexes2, Floats1, Floats2, Ints1, Kernel, subroutine

Complexes = NDArray[np.complex128]
Conditional = Callable[[Complexes], tuple[Complexes, Complexes]]

_STEP = 1e-30
_LARGEST_LOG = 30
_LOG_TAU = float(np.log(2 * np.pi))


def at_parameters(conditional: Conditional, parameters: Floats) -> tuple[Floats, Floats]:
    """The log density and the sampling coefficients, as real arrays."""
    density, coefficients = conditional(_bounded(parameters))
    return density.real, np.ascontiguousarray(coefficients.real)


def derivatives(conditional: Conditional, parameters: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the log density and of the sampling coefficients, with the parameters on the last axis."""
    moved = [conditional(each) for each in _bounded(parameters) + 1j * _STEP * np.eye(len(parameters))]
    density, coefficients = (
        np.stack([part.imag for part in parts], axis=-1) / _STEP for parts in zip(*moved, strict=True)
    )
    return density, coefficients


def _bounded(parameters: Floats) -> Complexes:
    """Clips the parameters that are logs. The first third are means, and are left alone."""
    bound = np.where(np.arange(len(parameters)) < len(parameters) // 3, np.inf, _LARGEST_LOG)
    return np.clip(parameters, -bound, bound).astype(np.complex128)


def summarise_linear_paths(subject: Ints, time: Floats, value: Floats, subjects: int) -> Floats:
    """The sufficient statistics of a linear path, with one row for each subject.

    The columns are the number of observations, their mean time, their mean value, the centred sum of squares of time,
    the least-squares slope, and the residual sum of squares.
    """

    def total(values: Floats) -> Floats:
        return np.bincount(subject, values, subjects).astype(np.float64)

    number = total(np.ones(len(subject)))
    mean_time = total(time) / np.maximum(number, 1)
    mean_value = total(value) / np.maximum(number, 1)
    time = time - mean_time[subject]
    value = value - mean_value[subject]
    spread = np.where(total(time**2) > 1e-18, total(time**2), 0)
    slope = total(time * value) / np.where(spread > 0, spread, np.inf)
    return np.column_stack([number, mean_time, mean_value, spread, slope, total((value - slope[subject] * time) ** 2)])


def linear_conditional(summary: Floats, noisy: bool, parameters: Complexes) -> tuple[Complexes, Complexes]:
    """A linear mixed model's log density and sampling coefficients, for each subject.

    With coefficients r and standard normal ε, the intercept is r0 + r1 ε1 + r2 ε2 and the slope is r3 + r4 ε1. The mean
    value and the least-squares slope are two independent measurements, taken in turn as in a Kalman filter.
    """
    intercept_sd, slope_sd, _, noise = np.exp(parameters[2:])
    on_slope = np.tanh(parameters[4]) * intercept_sd / slope_sd
    own_sd = intercept_sd / np.cosh(parameters[4])
    line = _RandomEffects(parameters[0] - on_slope * parameters[1], on_slope, own_sd, parameters[1], slope_sd)
    density = np.zeros(len(summary), np.complex128)
    coefficients = np.empty((len(summary), 5), np.complex128)
    filter_linear_paths(summary, line, noise if noisy else 0j, density, coefficients)
    return density, coefficients


class _RandomEffects(NamedTuple):
    """The random effects. The slope is N(slope, slope_sd²), and given it the intercept is N(base + on_slope × slope,
    base_sd²)."""

    base: complex
    on_slope: complex
    base_sd: complex
    slope: complex
    slope_sd: complex


@Kernel
def filter_linear_paths(
    summary: Floats2, line: _RandomEffects, noise: complex, density: Complexes1, coefficients: Complexes2
) -> None:
    noisy = noise.real > 0
    log_noise = np.log(noise) if noisy else 0j
    for subject in range(len(summary)):
        number = summary[subject, 0]
        time = summary[subject, 1]
        value = summary[subject, 2]
        spread = summary[subject, 3]
        fitted_slope = summary[subject, 4]
        residual = summary[subject, 5]
        # The slope is N(slope, sd²). Given the slope, the line at `time` is N(base + gain × slope, base_sd²).
        base = line.base
        gain = line.on_slope + time
        base_sd = line.base_sd
        slope = line.slope
        sd = line.slope_sd
        if number > 0:
            error = noise * noise / number
            residual_variance = base_sd * base_sd + error
            innovation = value - base - gain * slope
            variance = residual_variance + gain * gain * sd * sd
            density[subject] += _log_normal(innovation, variance)
            slope = slope + gain * sd * sd / variance * innovation
            sd = sd * np.sqrt(residual_variance / variance)
            base = value + error / residual_variance * (base - value)
            gain = gain * error / residual_variance
            base_sd = base_sd * noise / np.sqrt(number * residual_variance)
        if spread > 0:
            variance = sd * sd + noise * noise / spread
            density[subject] += _log_normal(fitted_slope - slope, variance)
            slope = slope + sd * sd / variance * (fitted_slope - slope)
            sd = sd * noise / np.sqrt(spread * variance)
        if noisy and number > 0:
            degrees_of_freedom = number - 1 - (spread > 0)
            density[subject] -= degrees_of_freedom * (log_noise + _LOG_TAU / 2) + residual / (2 * noise * noise)
            density[subject] -= np.log(number * (spread if spread > 0 else 1.0)) / 2
        coefficients[subject, 0] = base + (gain - time) * slope
        coefficients[subject, 1] = (gain - time) * sd
        coefficients[subject, 2], coefficients[subject, 3], coefficients[subject, 4] = base_sd, slope, sd


def markov_conditional(first: Ints, time: Floats, seen: Floats, parameters: Complexes) -> tuple[Complexes, Complexes]:
    """An Ornstein-Uhlenbeck path's log density for each subject, and its sampling coefficients at each grid point.

    With coefficients r and standard normal ε, a value is r0 × the previous value + r1 + r2 ε. A path starts from the
    value observed at its first point, or else from its stationary distribution.
    """
    density = np.zeros(len(first) - 1, np.complex128)
    coefficients = np.zeros((len(time), 3), np.complex128)
    mean = parameters[0]
    sd = np.exp(parameters[1])
    reversion = np.exp(parameters[2])
    bridge_markov_paths(first, time, seen, mean, sd, reversion, density, coefficients)
    return density, coefficients


@Kernel
def bridge_markov_paths(
    first: Ints1,
    time: Floats1,
    seen: Floats1,
    mean: complex,
    sd: complex,
    reversion: complex,
    density: Complexes1,
    coefficients: Complexes2,
) -> None:
    """Runs backwards through each subject's points, conditioning each value on the next observation."""
    for subject in range(len(first) - 1):
        start, next_seen = first[subject], -1
        for point in range(first[subject + 1] - 1, start - 1, -1):
            if not np.isnan(seen[point]):
                if next_seen >= 0:
                    kept, new_variance = _decay(reversion * (time[next_seen] - time[point]))
                    density[subject] += _log_normal(
                        seen[next_seen] - mean - kept * (seen[point] - mean), sd * sd * new_variance
                    )
                coefficients[point, 1], next_seen = seen[point], point
                continue
            carried, variance = (0j, 1 + 0j) if point == start else _decay(reversion * (time[point] - time[point - 1]))
            from_next = 0j
            if next_seen >= 0:
                kept, new_variance = _decay(reversion * (time[next_seen] - time[point]))
                total = kept * kept * variance + new_variance
                from_next = variance * kept / total * (seen[next_seen] - mean)
                carried = carried * new_variance / total
                variance = variance * new_variance / total
            coefficients[point, 0] = carried
            coefficients[point, 1] = mean * (1 - carried) + from_next
            coefficients[point, 2] = sd * np.sqrt(variance)
        if next_seen > start:
            density[subject] += _log_normal(seen[next_seen] - mean, sd * sd)


@Kernel
def draw_markov_paths(coefficients: Floats2, normals: Floats2, path: Floats2) -> None:
    """Fills `path`, which is grid points by draws. At a subject's first point r0 is 0, so one loop serves all
    subjects."""
    for point in range(len(path)):
        for draw in range(path.shape[1]):
            last = path[point - 1, draw] if point else 0.0
            path[point, draw] = (
                coefficients[point, 0] * last + coefficients[point, 1] + coefficients[point, 2] * normals[point, draw]
            )


@Kernel
def backpropagate_markov_paths(
    coefficients: Floats2, normals: Floats2, path: Floats2, d_path: Floats2, later: Floats1, d_coefficients: Floats2
) -> None:
    """Turns a gradient in the path into a gradient in the coefficients. `later` is by draw, and starts at 0."""
    for point in range(len(path) - 1, -1, -1):
        carried = level = spread = 0.0
        for draw in range(path.shape[1]):
            total = d_path[point, draw] + later[draw]
            carried = carried + total * path[point - 1, draw]
            level = level + total
            spread = spread + total * normals[point, draw]
            later[draw] = total * coefficients[point, 0]
        d_coefficients[point, 0], d_coefficients[point, 1], d_coefficients[point, 2] = carried, level, spread


@subroutine
def _log_normal(innovation: complex, variance: complex) -> complex:
    log_variance: complex = np.log(variance)
    return -0.5 * (_LOG_TAU + log_variance + innovation * innovation / variance)


@subroutine
def _decay(reversion: complex) -> tuple[complex, complex]:
    """The autocorrelation over a wait, and the share of the stationary variance that the wait adds."""
    kept = np.exp(-reversion)
    if reversion.real < 1e-6:
        # The exact form would lose its digits to cancellation.
        return kept, 2 * reversion * (1 - reversion)
    return kept, 1 - kept * kept
