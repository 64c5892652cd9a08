"""A fitted model with another master scale or other wording, neither of which the estimates depend on."""

from collections.abc import Mapping
from dataclasses import replace

from riskcast.errors import InputError, list_some, quote
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.schema import validated


def with_master_scale(model: FittedModel, master_scale: object) -> FittedModel:
    return _with_fields(model, master_scale=master_scale)


def with_reasons(model: FittedModel, reasons: Mapping[str, object]) -> FittedModel:
    """By the covariates' names. One that is left out keeps its own."""
    labels = [each.label for each in model.spec.covariates]
    if not isinstance(reasons, Mapping):
        raise InputError("invalid_spec", "`reasons`: give each covariate's name its `code` and `text`, in a mapping.")
    for name in (each for each in reasons if each not in labels):
        known = f"Use {list_some(map(quote, labels), len(labels), 12)}." if labels else "It has none."
        raise InputError("invalid_spec", f"`reasons`: the model has no covariate {quote(name)}. {known}")
    covariates = [dict(each) | {"reason": reasons.get(each.label, each.reason)} for each in model.spec.covariates]
    return _with_fields(model, covariates=covariates)


def _with_fields(model: FittedModel, **fields: object) -> FittedModel:
    return replace(model, spec=validated(Spec, dict(model.spec) | fields, "invalid_spec"))
