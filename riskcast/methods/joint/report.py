"""A joint model's estimates in the data's units, with 95% limits."""

from collections.abc import Callable

import numpy as np
import polars as pl
from scipy.special import ndtri

from riskcast.methods.interface import BASELINE_COLUMNS, MEASURES, PROCESS_COLUMNS
from riskcast.methods.joint.estimate import JointEstimate
from riskcast.methods.joint.structure import PROCESS_PARAMETERS, ScaledTerm, Structure
from riskcast.numerics.arrays import Floats

_TAILS = np.array([0.025, 0.975])
_TIMES_SHOWN = 100
_LARGEST_LOG = 300


def coefficients(structure: Structure, estimate: JointEstimate) -> pl.DataFrame:
    """The log hazard ratios, with a row for each rate and each term that acts on it."""
    at = structure.effects.ravel()
    scale = np.tile([each.scale for each in structure.inputs], len(structure.rates))
    error = np.sqrt(np.diag(estimate.covariance))[at]
    measures = (estimate.parameters[at], error, *_limits(estimate)[:, at], estimate.simulation_errors[at])
    # A dropped effect is 0 by decision, not by measurement, so it has no error unless resamples sometimes kept it.
    unknown = np.zeros((len(measures), len(at)), dtype=bool)
    unknown[1:] = error == 0
    columns = zip((*MEASURES, "simulation_error"), np.where(unknown, np.nan, measures) / scale, strict=True)
    return pl.DataFrame(
        {
            "cause": pl.Series([rate.name for rate in structure.rates for _ in structure.inputs], dtype=pl.String),
            "step": pl.Series([None] * len(at), dtype=pl.Int64),
            "term": pl.Series([each.name for _ in structure.rates for each in structure.inputs], dtype=pl.String),
            **{name: pl.Series(values, nan_to_null=True) for name, values in columns},
            "selected": estimate.parameters[at] != 0,
        }
    ).filter(pl.Series(structure.free[at], dtype=pl.Boolean))


def processes(structure: Structure, estimate: JointEstimate) -> pl.DataFrame:
    """The parameters of the covariate paths, with standard errors by the delta method."""
    rows, limits = [], _limits(estimate)
    for place, positions in structure.path_parameters.items():
        term = structure.inputs[place]
        for name, at in zip(PROCESS_PARAMETERS[term.role], positions, strict=True):
            if structure.free[at]:
                in_units = _in_units(name, term, structure.span)
                value = estimate.parameters[at]
                slope = (in_units(value + 1e-5) - in_units(value - 1e-5)) / 2e-5
                error = slope * np.sqrt(estimate.covariance[at, at])
                rows.append((term.name, name, in_units(value), error, *in_units(limits[:, at])))
    return pl.DataFrame(rows, PROCESS_COLUMNS, orient="row")


def baselines(structure: Structure, estimate: JointEstimate, longest: float, centred: bool) -> pl.DataFrame:
    """The cumulative baseline hazards, with limits that are symmetric on the log scale."""
    whole = np.ceil(np.linspace(0, longest, _TIMES_SHOWN + 1))
    at_zero = np.array([0 if centred else -each.centre / each.scale for each in structure.inputs])
    frames = []
    for rate, pieces, effects in zip(structure.rates, structure.pieces, structure.effects, strict=True):
        times = np.unique(np.minimum(np.append(whole, rate.starts), longest))[1:]
        widths = np.diff([*rate.starts, np.inf])
        parts = np.clip(times[:, None] - rate.starts, 0, widths) * np.exp(estimate.parameters[pieces])
        gradient = np.zeros((len(times), structure.size))
        gradient[:, pieces] = parts / parts.sum(axis=1, keepdims=True)
        gradient[:, effects] = at_zero
        error = np.sqrt(np.maximum(np.vecdot(gradient @ estimate.covariance, gradient), 0))
        log_total = np.log(parts.sum(axis=1)) + estimate.parameters[effects] @ at_zero
        logs = log_total + np.outer([0, *ndtri(_TAILS)], error)
        # With a term far from 0, such as a year, the rate at 0 is beyond any float.
        total, lower, upper = np.exp(np.where((np.abs(logs) < _LARGEST_LOG).all(axis=0), logs, np.nan))
        columns = ([rate.name] * len(times), times, total, total * error, lower, upper)
        frames.append(pl.DataFrame(dict(zip(BASELINE_COLUMNS, columns, strict=True))).fill_nan(None))
    return pl.concat(frames)


def _limits(estimate: JointEstimate) -> Floats:
    """Each parameter's lower and upper limit: bootstrap percentiles if there are resamples, or else Wald limits."""
    if len(estimate.resamples):
        return np.asarray(np.quantile(estimate.resamples, _TAILS, axis=0))
    return np.asarray(estimate.parameters + np.outer(ndtri(_TAILS), np.sqrt(np.diag(estimate.covariance))))


def _in_units(name: str, term: ScaledTerm, span: float) -> Callable[[Floats], Floats]:
    """The function that takes a path's parameter from the fit's scale to the data's units."""
    scale = term.scale / span if name.startswith("slope") else term.scale
    if name == "correlation":
        return np.tanh
    if name == "reversion":
        return lambda value: np.exp(value) / span
    if name.endswith("sd"):
        return lambda value: np.exp(value) * scale
    return lambda value: value * scale + (0 if name == "slope_mean" else term.centre)
