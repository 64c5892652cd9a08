"""From a request to its subjects' scores."""

from typing import Any

import numpy as np

from riskcast.errors import InputError
from riskcast.methods.curves import Predictor
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Ints
from riskcast.prediction.reasons import Reasons, find_reasons
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.scores import Scores
from riskcast.prediction.scoring import score_intervals
from riskcast.spec.requests import ScoreOptions
from riskcast.terms.cohort import Cohort


def score_subjects(request: PredictionRequest, options: ScoreOptions) -> Scores:
    spec, reach = request.model.spec, options.reach(request.horizons, request.model.spec.horizon)
    if "future_count" in options.include and not spec.following("count"):
        raise InputError("invalid_request", "The model has no `count` process. Remove `future_count` from `include`.")
    cohort, left = request.cohort_and_terms(reach, options)
    predictor: Predictor[Any] = request.model.fitted.predictor
    curves = score_intervals(predictor, cohort.inputs, reach, request.horizons, left, options)
    return Scores(
        ids=cohort.ids,
        landmarks=list(map(request.selection.rows.clock.show, cohort.landmarks.tolist())),
        horizons=request.horizons,
        level=options.level,
        cycle=options.cycle if request.model.cycle else None,
        exits={cause.name: curves[at] for at, cause in enumerate(spec.exits) if at in curves},
        reasons=_reasons(request.model.fitted, cohort, left, max(request.horizons), reach)
        if "reasons" in options.include
        else None,
        subject_warnings=cohort.notices,
        warnings=request.notices,
        **{name: curve for name, curve in curves.items() if isinstance(name, str)},
    )


def _reasons(fitted: FittedMethod[Any], cohort: Cohort[Any], left: Ints, horizon: int, reach: int) -> Reasons:
    return find_reasons(
        [term.covariate.label for term in fitted.pipeline.terms if term.names],
        lambda own: fitted.predictor.probabilities(fitted.at_reference(cohort.inputs, own), reach),
        np.minimum(left, horizon),
        fitted.REFERENCE,
        horizon,
    )
