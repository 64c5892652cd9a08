"""Curves with intervals for a cohort of subjects."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import cast

import numpy as np

from riskcast.errors import FitError
from riskcast.methods.curves import Curves, FastCurves, Inputs, Predictor
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.numerics.threads import thread_map
from riskcast.prediction.intervals import (
    by_period,
    critical_value,
    expected_count,
    interval,
    restricted_mean,
    set_limits,
)
from riskcast.prediction.mixture import mix
from riskcast.prediction.scores import BY_PERIOD, Interval
from riskcast.spec.requests import ScoreOptions

Intervals = dict[str | int, Interval]
"""By the names of the fields of `Scores`, and by number for the exits."""


def score_intervals(
    predictor: Predictor[Inputs],
    inputs: Inputs,
    reach: int,
    horizons: tuple[int, ...],
    periods_left: Ints,
    options: ScoreOptions,
) -> Intervals:
    if {"reasons"}.issuperset(options.include) and (fast_curves := getattr(predictor, "fast_curves", None)):
        return _by_kernels(fast_curves, cast(Floats, inputs), np.array(horizons), periods_left, reach, options)
    batches = [dict(_intervals(curves, options)) for curves in predictor.curves(inputs, reach)]
    return _at_horizons(batches, horizons, periods_left)


def scenario_intervals(
    predictor: Predictor[Inputs],
    inputs: Sequence[Inputs],
    weights: Floats,
    reach: int,
    horizons: tuple[int, ...],
    periods_left: Ints,
    options: ScoreOptions,
) -> list[Intervals]:
    """Under each scenario, whose `inputs` are of the same subjects, and then of the weighted whole."""
    # The streams may each limit BLAS's threads, and end out of order; the outer limit puts that right.
    with thread_map(1), ExitStack() as stack:
        streams = [stack.enter_context(closing(_batches(predictor, each, reach))) for each in inputs]
        batches = [
            [dict(_intervals(curves, options)) for curves in (*parts, mix(parts, weights))]
            for parts in zip(*streams, strict=True)
        ]
    return [_at_horizons(own, horizons, periods_left) for own in zip(*batches, strict=True)]


def _batches(predictor: Predictor[Inputs], inputs: Inputs, reach: int) -> Generator[Curves, None, None]:
    yield from predictor.curves(inputs, reach)


def _at_horizons(batches: Sequence[Intervals], horizons: tuple[int, ...], periods_left: Ints) -> Intervals:
    steps = np.minimum(horizons, periods_left[:, None]) - 1
    in_term = np.array(horizons) <= periods_left[:, None]
    return {
        name: _join([each[name] for each in batches], steps, in_term if name in BY_PERIOD else 1) for name in batches[0]
    }


def _by_kernels(
    fast_curves: FastCurves, values: Floats, horizons: Ints, periods_left: Ints, reach: int, options: ScoreOptions
) -> Intervals:
    found, size = np.empty((8, len(values), len(horizons))), fast_curves.subjects_at_once
    critical, symmetric = critical_value(options.level), options.interval == "symmetric"

    def fill(first: int) -> None:
        curves = fast_curves.of(values[first : first + size], reach)
        parts = np.empty(curves.shape)
        _require_finite(set_limits(curves, critical, symmetric, horizons, periods_left, first, parts, found))

    if len(firsts := range(0, len(values), size)) == 1:
        fill(0)
    else:
        with thread_map(len(firsts)) as each:
            list(each(fill, firsts))
    return {
        "event_probability": Interval(found[0], found[1], found[2], found[3]),
        "survival": Interval(found[4], found[5], found[6], found[7]),
    }


def _intervals(curves: Curves, options: ScoreOptions) -> Iterator[tuple[str | int, Interval]]:
    (event, *exits), covariance = curves.causes, curves.covariance
    for name, curve in (("event_probability", event), ("survival", curves.survival)):
        yield name, interval(curve, covariance, options, band="bands" in options.include)
    if "rmrl" in options.include:
        yield "rmrl", restricted_mean(curves.survival, covariance, options)
    if "future_count" in options.include and curves.count:
        yield "future_count", expected_count(curves.count, covariance, options)
    if "marginal" in options.include:
        for name, curve in zip(BY_PERIOD, by_period(event, curves.still_active), strict=True):
            yield name, interval(curve, covariance, options)
    if "exits" in options.include:
        yield "still_active", interval(curves.still_active, covariance, options)
        yield from enumerate(interval(curve, covariance, options) for curve in exits)


def _join(batches: Sequence[Interval], steps: Ints, counts: Flags | int) -> Interval:
    parts = [[part for part in vars(batch).values() if part is not None] for batch in batches]
    joined = np.ascontiguousarray(np.take_along_axis(np.concatenate(parts, axis=1), steps[None], axis=2) * counts)
    _require_finite(bool(np.isfinite(joined).all()))
    return Interval(*joined)


def _require_finite(is_finite: bool) -> None:
    if not is_finite:
        raise FitError("not_finite", "The model gives no finite answer for these values. Check their units.")
