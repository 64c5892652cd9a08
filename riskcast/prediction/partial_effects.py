"""Each covariate's effect on the hazards over a grid of its values, with the others at their references."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field, StrictInt
from scipy.special import ndtri

from riskcast.errors import InputError, list_some, quote
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.schema import WHOLE, Strict, validated
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.term import Grid

_COLUMNS = pl.Schema(
    {
        "covariate": pl.String,
        "cause": pl.String,
        "step": pl.Int64,
        "value": pl.Float64,
        "level": pl.String,
        "is_reference": pl.Boolean,
        "estimate": pl.Float64,
        "std_error": pl.Float64,
    }
)


class _Request(Strict):
    covariates: tuple[str, ...] | None
    steps: Annotated[tuple[Annotated[StrictInt, Field(ge=0), WHOLE], ...], Field(min_length=1)] | None


def partial_effects(
    model: FittedModel, covariates: Sequence[str] | str | None, steps: Sequence[int] | None
) -> pl.DataFrame:
    fields = {"covariates": [covariates] if isinstance(covariates, str) else covariates, "steps": steps}
    request, grids = validated(_Request, fields, "invalid_request"), _grids(model.fitted)
    labels = list(dict.fromkeys(grids if request.covariates is None else request.covariates))
    for label in (each for each in labels if each not in grids):
        choices = list_some(map(quote, grids), len(grids), 12) or "none"
        raise InputError("invalid_request", f"The model has no curve for {quote(label)}. Those it has are: {choices}.")
    chosen = _steps(model.spec, request.steps)
    curves = [each for label in labels for each in _curves(model, grids, label, chosen)]
    estimate, margin = pl.col("estimate"), ndtri(0.975) * pl.col("std_error")
    logs = {"hazard_ratio": estimate, "lower": estimate - margin, "upper": estimate + margin}
    ratios = {name: pl.when(each.exp().is_finite()).then(each.exp()) for name, each in logs.items()}
    return pl.concat([_COLUMNS.to_frame(), *curves]).with_columns(pl.col("value").fill_nan(None), **ratios)


def _steps(spec: Spec, steps: Sequence[int] | None) -> Sequence[int | None]:
    last = spec.horizon - 1
    if steps and max(steps) > last:
        raise InputError("invalid_request", f"The model has no step {max(steps)}. Use `steps` from 0 to {last}.")
    return [None] if spec.method == "joint" else sorted(set(steps or (0, last // 2, last)))


def _grids(fitted: FittedMethod[Any]) -> dict[str, Grid]:
    """By the covariates' labels."""
    names = fitted.pipeline.names
    knots = {names[term]: own for term, own in fitted.curve_knots().items()}
    sources = {source.covariate.label: source for term in fitted.pipeline.terms for source in term.sources}
    return {label: source.grid(knots.get(label, ())) for label, source in sources.items()}


def _curves(
    model: FittedModel, grids: Mapping[str, Grid], label: str, steps: Sequence[int | None]
) -> Iterator[pl.DataFrame]:
    grid, pipeline = grids[label], model.fitted.pipeline
    points = np.arange(len(grid.values))
    references = {name: np.full(len(points), each.reference) for name, each in grids.items()}
    values, reference = _encode(pipeline, grids, references | {label: points}), _encode(pipeline, grids, references)
    estimates, errors = np.stack([model.fitted.contrasts(values, reference, step or 0) for step in steps], axis=2)
    shared = {
        "covariate": label,
        "value": grid.shown,
        "level": [*grid.levels, *[None] * (len(points) - len(grid.levels))],
        "is_reference": points == grid.reference,
    }
    for cause, own, own_errors in zip(model.spec.causes, estimates, errors, strict=True):
        if own.any() or own_errors.any():
            for step, estimate, error in zip(steps, own, own_errors, strict=True):
                found = shared | {"cause": cause.name, "step": step, "estimate": estimate, "std_error": error}
                yield pl.DataFrame({name: found[name] for name in _COLUMNS}, _COLUMNS)


def _encode(pipeline: TermPipeline, grids: Mapping[str, Grid], places: Mapping[str, Ints]) -> Floats:
    """Terms by points."""
    values = {label: grid.at(places[label]) for label, grid in grids.items()}
    return np.concatenate([term.encode(values) for term in pipeline.terms])
