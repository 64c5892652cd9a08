"""The covariance of the estimates, and checks that the data identify each parameter."""

from collections.abc import Iterator

import numpy as np

from riskcast.errors import FitError, Notice, list_some
from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.structure import Structure
from riskcast.numerics.arrays import Flags, Floats, matrix_function

# A standardised parameter with a larger standard error than this is not identified.
_UNIDENTIFIED_ERROR = 25.0
_NAMES_SHOWN = 8
_REPAIRS = (
    'Remove a covariate, use fewer baseline pieces, set "correlated" or "noise" to false for a path that is seen only '
    "once, or add data."
)


def covariance_of(structure: Structure, information: Floats, prior: Prior, free: Flags) -> Floats:
    """The inverse of the penalised observed information, with zeros for the parameters that are fixed."""
    square = np.ix_(free, free)
    covariance = np.zeros_like(information)
    curvature = np.nan_to_num(information + np.diag(prior.precision))[square]
    covariance[square] = matrix_function(curvature, lambda values: 1 / np.maximum(values, 1e-6))
    if (unidentified := np.diag(covariance) > _UNIDENTIFIED_ERROR**2).any():
        repair = _REPAIRS if prior.used else f'Remove "penalty": "none", or simplify the model. {_REPAIRS}'
        raise FitError("not_identified", f"The data do not determine {_names(structure, unidentified)}. {repair}")
    return covariance


def sandwich(inverse: Floats, likelihood: ConditionalLikelihood, parameters: Floats, prior: Prior) -> Floats:
    """The sandwich covariance under sampling weights w, given the `inverse` from `covariance_of`.

    The middle of the sandwich is Σ w² s s' over the subjects' scores s, plus the prior's precision. With c the least
    weight, the part c Σ w s s' estimates c times the information, so the information is used in its place. Equal
    weights then change nothing, and a rare level, whose scores the fit has driven to 0, keeps a wide interval.
    """
    weights = likelihood.weights
    least = likelihood.weights.min()
    if (weights == 1).all():
        return inverse
    from_sampling = likelihood.sampling_products(parameters, inverse)
    return np.asarray(least * inverse + inverse @ (from_sampling + (1 - least) * np.diag(prior.precision)) @ inverse)


def weakly_identified(
    structure: Structure, parameters: Floats, information: Floats, prior: Prior, free: Flags
) -> Iterator[Notice]:
    """Warns of parameters that owe half their variance to the prior, or that it moves by half a standard error."""
    curvature = (information + np.diag(prior.nominal))[np.ix_(free, free)]
    covariance = matrix_function(curvature, lambda values: 1 / np.maximum(values, 1e-6))
    weak = np.zeros(len(free), dtype=bool)
    variance = np.diag(covariance)
    pull = covariance @ prior.gradient(parameters)[free]
    weak[free] = (covariance**2 @ prior.nominal[free] > variance / 2) | (pull**2 > variance / 4)
    if weak.any():
        rests = ", which lean on the weak prior" if prior.used else ""
        yield Notice("weakly_identified", f"The data say little about {_names(structure, weak)}{rests}. {_REPAIRS}")


def _names(structure: Structure, chosen: Flags) -> str:
    return list_some((structure.labels[at] for at in np.flatnonzero(chosen)), int(chosen.sum()), _NAMES_SHOWN)
