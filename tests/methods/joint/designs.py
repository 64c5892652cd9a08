"""Joint models to simulate from, and the steps that their tests repeat."""

import numpy as np
import polars as pl

import riskcast
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.training import build_training

COVARIATES = {
    "x": {"process": "constant"},
    "flag": {"process": "constant", "chance": 0.4},
    "price": {"process": "external", "values": (100 + 10 * np.sin(np.arange(60) / 4)).tolist()},
    "line": {"process": "linear_mixed", "intercept_mean": 1, "slope_mean": 0.05, "slope_sd": 0.12},
    "marker": {"process": "linear_mixed", "slope_mean": -0.04, "slope_sd": 0.1, "correlation": 0.4, "noise_sd": 0.5},
    "walk": {"process": "markov", "mean": 2, "sd": 0.8, "reversion": 0.2},
    "late": {"process": "count", "rate": 0.2},
}
EFFECTS = {
    "default": {"x": 0.5, "flag": -0.4, "price": -0.03, "line": 0.4, "marker": 0.6, "walk": 0.5, "late": 0.3},
    "payoff": {"x": -0.3, "flag": 0.3, "price": 0.02, "line": 0, "marker": -0.3, "walk": -0.2, "late": -0.2},
    "late": {"x": 0.3, "flag": 0, "price": 0, "line": -0.3, "marker": 0.3, "walk": 0.3, "late": 0.1},
}
TYPICAL = {"price": 100, "line": 1, "walk": 2}


def design(*names, at_end=(), exits=True, periods=12, **fields):
    def hazard(name, rate):
        effects = {each: EFFECTS[name][each] for each in names}
        offset = sum(effect * TYPICAL.get(each, 0) for each, effect in effects.items())
        return {"name": name, "rate": rate * np.exp(-offset), "effects": effects}

    covariates = [
        {"name": name, **COVARIATES[name]}
        | (hazard(name, 0.2) if name == "late" else {})
        | ({"observed": "at_end"} if name in at_end else {})
        for name in names
    ]
    exits = [hazard("payoff", 0.03)] if exits else []
    defaults = {"periods": periods, "event": hazard("default", 0.05), "exits": exits, "covariates": covariates}
    return riskcast.Design.model_validate(defaults | fields)


def spec(design, **options):
    fields = design.spec()
    return fields | {"options": fields["options"] | options}


def fit(design, subjects, seed=0, **options):
    return riskcast.fit(riskcast.simulate(design, subjects, seed=seed), spec(design, **options))


def likelihood(frame, fields, draws=32):
    training = build_training(SurvivalData.read(frame, riskcast.Spec.model_validate(fields)))
    return training, ConditionalLikelihood.of(training.structure, training.sample, draws, 0, map)


def errors_from_truth(model, design):
    """Every effect and process parameter's distance from its true value, in standard errors."""
    hazards = {each.name: each for each in design.causes + design.counts}
    processes = {e.name: e for e in design.covariates}
    effects = model.coefficients()
    paths = model.processes()
    truth = [hazards[cause].effects.get(term, 0) for cause, term in effects["cause", "term"].rows()]
    truth += [getattr(processes[name], parameter) for name, parameter in paths["covariate", "parameter"].rows()]
    found = pl.concat([each["estimate", "std_error"] for each in (effects, paths)])
    return ((found["estimate"] - np.array(truth, dtype=float)) / found["std_error"]).to_numpy()


def as_fitted(model, design):
    """The design whose true values are the model's estimates, as its public tables give them."""
    changed = design.model_dump(mode="json")
    by_name = {each["name"]: each for each in (changed["event"], *changed["exits"], *changed["covariates"])}
    for cause, term, estimate in model.coefficients()["cause", "term", "estimate"].rows():
        by_name[cause]["effects"][term] = estimate
    for name, parameter, estimate in model.processes()["covariate", "parameter", "estimate"].rows():
        by_name[name][parameter] = estimate
    for (cause,), baseline in model.baselines().group_by("cause"):
        by_name[cause]["rate"] = np.diff(baseline["estimate"], prepend=0).tolist()
    return changed


def codes(notices):
    return {notice.code for notice in notices}
