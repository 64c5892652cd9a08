"""Scores as the fields of their answer, which orjson writes straight from the arrays."""

from collections.abc import Sequence
from typing import Any

import orjson

from riskcast import Interval, Notice, Scores
from riskcast.prediction.scores import CURVES


def as_json(fields: object) -> bytes:
    # orjson writes NaN as null without complaint, so the tests check that extreme inputs give finite numbers.
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def score_fields(scores: Scores, notices: Sequence[Notice]) -> dict[str, Any]:
    """`notices` are those of the data that were read."""
    warnings = [*scores.warnings, *notices]
    fields: dict[str, Any] = {"level": scores.level, "horizons": scores.horizons}
    if scores.cycle:
        fields["cycle"] = scores.cycle
    subjects = [_subject(scores, index, warnings) for index in range(len(scores.ids))]
    return fields | {"warnings": warnings, "subjects": subjects}


def _subject(scores: Scores, index: int, warnings: list[Notice]) -> dict[str, Any]:
    subject: dict[str, Any] = {
        "id": scores.ids[index],
        "landmark": scores.landmarks[index],
        "warnings": scores.subject_warnings[index] + warnings,
        **_prediction(scores, index),
    }
    if scores.scenarios:
        subject["scenarios"] = [
            {"name": name, "weight": own.weight, **_prediction(own, index)} for name, own in scores.scenarios.items()
        ]
    return subject


def _prediction(scores: Scores, index: int) -> dict[str, Any]:
    subject: dict[str, Any] = {name: _curve(curve, index) for name in CURVES if (curve := getattr(scores, name))}
    if scores.still_active:
        subject["exits"] = [{"name": name, **_curve(curve, index)} for name, curve in scores.exits.items()]
    if reasons := scores.reasons:
        ranked = sorted(zip(reasons.covariates, reasons.contributions[index], strict=True), key=lambda pair: -pair[1])
        subject["reasons"] = {
            "horizon": reasons.horizon,
            "scale": "log_cumulative_hazard",
            "reference": reasons.reference,
            "reference_probability": reasons.reference_probability[index],
            "contributions": [{"covariate": name, "value": value} for name, value in ranked],
            "adverse": reasons.adverse[index],
        }
    if grades := scores.grades:
        subject["grade"] = {
            "name": grades.names[index],
            "rank": grades.ranks[index],
            "pd": grades.pd[index],
            "horizon": grades.horizon,
        }
    return subject


def _curve(curve: Interval, index: int) -> dict[str, Any]:
    return {part: values[index] for part, values in vars(curve).items() if values is not None}
