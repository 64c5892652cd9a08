"""Gaussian paths given what was seen of them: the density of the sightings, and how to draw the rest.

These take complex parameters. A tiny imaginary step then carries a derivative that is exact to rounding.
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
    density, recipe = conditional(_bounded(parameters))
    return density.real, np.ascontiguousarray(recipe.real)


def derivatives(conditional: Conditional, parameters: Floats) -> tuple[Floats, Floats]:
    """Of both results, with the parameters on a last axis."""
    moved = [conditional(each) for each in _bounded(parameters) + 1j * _STEP * np.eye(len(parameters))]
    density, recipe = (np.stack([part.imag for part in parts], axis=-1) / _STEP for parts in zip(*moved, strict=True))
    return density, recipe


def _bounded(parameters: Floats) -> Complexes:
    """The means come first, and are not logs."""
    bound = np.where(np.arange(len(parameters)) < len(parameters) // 3, np.inf, _LARGEST_LOG)
    return np.clip(parameters, -bound, bound).astype(np.complex128)


def summarise_lines(subject: Ints, time: Floats, value: Floats, subjects: int) -> Floats:
    """All that a line's sightings tell, as subjects by: their number, mean time, mean value, sum of squares of time,
    least-squares slope and residual sum of squares."""

    def total(values: Floats) -> Floats:
        return np.bincount(subject, values, subjects).astype(np.float64)

    number = total(np.ones(len(subject)))
    mean_time, mean_value = total(time) / np.maximum(number, 1), total(value) / np.maximum(number, 1)
    time, value = time - mean_time[subject], value - mean_value[subject]
    spread = np.where(total(time**2) > 1e-18, total(time**2), 0)
    slope = total(time * value) / np.where(spread > 0, spread, np.inf)
    return np.column_stack([number, mean_time, mean_value, spread, slope, total((value - slope[subject] * time) ** 2)])


def line_given(summary: Floats, noisy: bool, parameters: Complexes) -> tuple[Complexes, Complexes]:
    """By subject: the log density, and r such that intercept = r0 + r1 ε1 + r2 ε2 and slope = r3 + r4 ε1.

    The mean value and the least-squares slope are two independent sightings, taken in turn as in a Kalman filter.
    """
    intercept_sd, slope_sd, _, noise = np.exp(parameters[2:])
    leaning, own_sd = np.tanh(parameters[4]) * intercept_sd / slope_sd, intercept_sd / np.cosh(parameters[4])
    line = _Line(parameters[0] - leaning * parameters[1], leaning, own_sd, parameters[1], slope_sd)
    density, recipe = np.zeros(len(summary), np.complex128), np.empty((len(summary), 5), np.complex128)
    filter_lines(summary, line, noise * noisy, density, recipe)
    return density, recipe


class _Line(NamedTuple):
    """The slope is N(slope, slope_sd²). Given the slope, the intercept is N(base + leaning × slope, base_sd²)."""

    base: complex
    leaning: complex
    base_sd: complex
    slope: complex
    slope_sd: complex


@Kernel
def filter_lines(summary: Floats2, line: _Line, noise: complex, density: Complexes1, recipe: Complexes2) -> None:
    noisy = noise.real > 0
    log_noise = np.log(noise) if noisy else 0j
    for subject in range(len(summary)):
        number, time, value = summary[subject, 0], summary[subject, 1], summary[subject, 2]
        spread, fitted_slope, residual = summary[subject, 3], summary[subject, 4], summary[subject, 5]
        # The slope is N(slope, sd²). Given the slope, the line at `time` is N(base + gain × slope, base_sd²).
        base, gain, base_sd, slope, sd = line.base, line.leaning + time, line.base_sd, line.slope, line.slope_sd
        if number > 0:
            error = noise * noise / number
            blur, surprise = base_sd * base_sd + error, value - base - gain * slope
            variance = blur + gain * gain * sd * sd
            density[subject] += _log_normal(surprise, variance)
            slope, sd = slope + gain * sd * sd / variance * surprise, sd * np.sqrt(blur / variance)
            base, gain = value + error / blur * (base - value), gain * error / blur
            base_sd = base_sd * noise / np.sqrt(number * blur)
        if spread > 0:
            variance = sd * sd + noise * noise / spread
            density[subject] += _log_normal(fitted_slope - slope, variance)
            slope, sd = slope + sd * sd / variance * (fitted_slope - slope), sd * noise / np.sqrt(spread * variance)
        if noisy and number > 0:
            left = number - 1 - (spread > 0)
            density[subject] -= left * (log_noise + _LOG_TAU / 2) + residual / (2 * noise * noise)
            density[subject] -= np.log(number * (spread if spread > 0 else 1.0)) / 2
        recipe[subject, 0], recipe[subject, 1] = base + (gain - time) * slope, (gain - time) * sd
        recipe[subject, 2], recipe[subject, 3], recipe[subject, 4] = base_sd, slope, sd


def walk_given(first: Ints, time: Floats, seen: Floats, parameters: Complexes) -> tuple[Complexes, Complexes]:
    """The log density by subject, and by node r such that value = r0 × the last value + r1 + r2 ε.

    A path starts from the value seen at its first node, or else from its long-run distribution.
    """
    density, recipe = np.zeros(len(first) - 1, np.complex128), np.zeros((len(time), 3), np.complex128)
    mean, sd, reversion = parameters[0], np.exp(parameters[1]), np.exp(parameters[2])
    bridge_walks(first, time, seen, mean, sd, reversion, density, recipe)
    return density, recipe


@Kernel
def bridge_walks(
    first: Ints1,
    time: Floats1,
    seen: Floats1,
    mean: complex,
    sd: complex,
    reversion: complex,
    density: Complexes1,
    recipe: Complexes2,
) -> None:
    for subject in range(len(first) - 1):
        start, ahead = first[subject], -1
        for node in range(first[subject + 1] - 1, start - 1, -1):
            if not np.isnan(seen[node]):
                if ahead >= 0:
                    kept, fresh = _decay(reversion * (time[ahead] - time[node]))
                    density[subject] += _log_normal(seen[ahead] - mean - kept * (seen[node] - mean), sd * sd * fresh)
                recipe[node, 1], ahead = seen[node], node
                continue
            carried, variance = (0j, 1 + 0j) if node == start else _decay(reversion * (time[node] - time[node - 1]))
            pull = 0j
            if ahead >= 0:
                kept, fresh = _decay(reversion * (time[ahead] - time[node]))
                total = kept * kept * variance + fresh
                pull = variance * kept / total * (seen[ahead] - mean)
                carried, variance = carried * fresh / total, variance * fresh / total
            recipe[node, 0], recipe[node, 1] = carried, mean * (1 - carried) + pull
            recipe[node, 2] = sd * np.sqrt(variance)
        if ahead > start:
            density[subject] += _log_normal(seen[ahead] - mean, sd * sd)


@Kernel
def walk(recipe: Floats2, normals: Floats2, path: Floats2) -> None:
    """Nodes by draws. A subject's first node carries nothing over, so all subjects make one run."""
    for node in range(len(path)):
        for draw in range(path.shape[1]):
            last = path[node - 1, draw] if node else 0.0
            path[node, draw] = recipe[node, 0] * last + recipe[node, 1] + recipe[node, 2] * normals[node, draw]


@Kernel
def walk_back(
    recipe: Floats2, normals: Floats2, path: Floats2, d_path: Floats2, later: Floats1, d_recipe: Floats2
) -> None:
    """A gradient in the path, as one in the recipe. `later` is by draw, and starts at 0."""
    for node in range(len(path) - 1, -1, -1):
        carried = level = spread = 0.0
        for draw in range(path.shape[1]):
            total = d_path[node, draw] + later[draw]
            carried, level = carried + total * path[node - 1, draw], level + total
            spread, later[draw] = spread + total * normals[node, draw], total * recipe[node, 0]
        d_recipe[node, 0], d_recipe[node, 1], d_recipe[node, 2] = carried, level, spread


@subroutine
def _log_normal(surprise: complex, variance: complex) -> complex:
    log_variance: complex = np.log(variance)
    return -0.5 * (_LOG_TAU + log_variance + surprise * surprise / variance)


@subroutine
def _decay(reversion: complex) -> tuple[complex, complex]:
    """The share of a departure from the mean that is kept, and the share of the long-run variance that is new."""
    kept = np.exp(-reversion)
    return kept, 2 * reversion * (1 - reversion) if reversion.real < 1e-6 else 1 - kept * kept
