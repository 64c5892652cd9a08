"""From a request to its subjects' scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskcast.data.subject_warnings import SubjectWarnings
from riskcast.errors import InputError, Notice, quote
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.adverse import AdverseRanking
from riskcast.prediction.grades import Grades
from riskcast.prediction.reasons import Reasons, find_reasons
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.scores import Scores
from riskcast.prediction.scoring import Intervals, scenario_intervals, score_intervals
from riskcast.spec.requests import ScoreOptions
from riskcast.terms.cohort import Cohort


def score_subjects(request: PredictionRequest, options: ScoreOptions) -> Scores:
    model, reach = request.model, score_reach(request, options)
    if "future_count" in options.include and not model.spec.following("count"):
        raise InputError("invalid_request", "The model has no `count` process. Remove `future_count` from `include`.")
    if options.scenarios:
        return _under_scenarios(request, options, reach)
    cohort, left = request.cohort_and_terms(reach, options)
    curves = score_intervals(model.fitted.predictor, cohort.inputs, reach, request.horizons, left, options)
    pd = _graded_pd(request, options, cohort, curves, reach) if model.spec.master_scale else None
    reasons = _reasons(request, [cohort], np.eye(1), left, reach)[0] if "reasons" in options.include else None
    return _scores(request, options, cohort, curves, pd, reasons)


def score_reach(request: PredictionRequest, options: ScoreOptions) -> int:
    """How far ahead the curves must be worked out."""
    spec = request.model.spec
    reach = options.reach(request.horizons, spec.horizon)
    return max(reach, spec.grade_horizon) if spec.master_scale else reach


def _under_scenarios(request: PredictionRequest, options: ScoreOptions, reach: int) -> Scores:
    """Each list here has an item for each scenario, and then one for the whole."""
    weights, names = np.array([each.weight for each in options.scenarios]), [each.name for each in options.scenarios]
    read = [replace(own, notices=[]).cohort_and_terms(reach, options) for _, own in request.weighted(options)]
    cohorts, left = [cohort for cohort, _ in read], read[0][1]
    inputs, blends = [each.inputs for each in cohorts], np.vstack([np.eye(len(weights)), weights])
    curves = scenario_intervals(request.model.fitted.predictor, inputs, weights, reach, request.horizons, left, options)
    pds, reasons = list[Floats | None]([None] * len(blends)), list[Reasons | None]([None] * len(blends))
    if request.model.spec.master_scale:
        pds[:] = blends @ [_graded_pd(request, options, cohort, curves[at], reach) for at, cohort in enumerate(cohorts)]
    if "reasons" in options.include:
        reasons[:] = _reasons(request, cohorts, blends, left, reach)
    (of_batch,) = _merged_warnings(names, [[list(each.batch_notices)] for each in cohorts])
    request.notices += [each for each in of_batch if each not in request.notices]
    cohorts.append(replace(cohorts[0], notices=_merged_warnings(names, [each.notices for each in cohorts])))
    *parts, whole = (_scores(request, options, *own) for own in zip(cohorts, curves, pds, reasons, strict=True))
    scenarios = {
        each.name: replace(own, weight=each.weight) for each, own in zip(options.scenarios, parts, strict=True)
    }
    return replace(whole, scenarios=scenarios)


def _scores(
    request: PredictionRequest,
    options: ScoreOptions,
    cohort: Cohort[Any],
    curves: Intervals,
    pd: Floats | None,
    reasons: Reasons | None,
) -> Scores:
    spec = request.model.spec
    return Scores(
        ids=cohort.ids,
        landmarks=list(map(request.selection.rows.clock.show, cohort.landmarks.tolist())),
        horizons=request.horizons,
        level=options.level,
        cycle=options.cycle if request.model.cycle else None,
        exits={cause.name: curves[at] for at, cause in enumerate(spec.exits) if at in curves},
        reasons=reasons,
        grades=Grades.of(spec.master_scale, spec.grade_horizon, pd) if spec.master_scale and pd is not None else None,
        subject_warnings=cohort.notices,
        warnings=request.notices,
        **{name: curve for name, curve in curves.items() if isinstance(name, str)},  # type: ignore[arg-type]
    )


def _graded_pd(
    request: PredictionRequest, options: ScoreOptions, cohort: Cohort[Any], curves: Intervals, reach: int
) -> Floats:
    """A maturity is left out of it: a borrower is no sounder for a loan that is about to end."""
    horizon = request.model.spec.grade_horizon
    if options.maturity is None and horizon in request.horizons:
        return curves["event_probability"].estimate[:, request.horizons.index(horizon)]
    return request.model.fitted.predictor.probabilities(cohort.inputs, reach)[:, horizon - 1]


def _reasons(
    request: PredictionRequest, cohorts: Sequence[Cohort[Any]], blends: Floats, left: Ints, reach: int
) -> list[Reasons]:
    """For each row of `blends`, which weights the cohorts."""
    fitted, horizon = request.model.fitted, max(request.horizons)
    labels = [term.covariate.label for term in fitted.pipeline.terms if term.names]
    ends = np.arange(len(left)), np.minimum(left, horizon) - 1

    def probabilities(own: Sequence[str]) -> Floats:
        inputs = (fitted.at_reference(cohort.inputs, own) for cohort in cohorts)
        return np.asarray(blends @ [fitted.predictor.probabilities(each, reach)[ends] for each in inputs])

    ranking = AdverseRanking(request.model.spec, labels, request.selection, regular=fitted.pipeline.regular)
    return find_reasons(labels, probabilities, ranking, fitted.REFERENCE, horizon)


def _merged_warnings(names: Sequence[str], by_scenario: Sequence[SubjectWarnings]) -> SubjectWarnings:
    """A warning that does not hold in every scenario names its own."""
    merged = []
    for lists in zip(*by_scenario, strict=True):
        common = [notice for notice in lists[0] if all(notice in other for other in lists)]
        rest = ((name, each) for name, own in zip(names, lists, strict=True) for each in own if each not in common)
        merged.append(common + [Notice(each.code, f"In scenario {quote(name)}: {each.detail}") for name, each in rest])
    return merged
