"""The paper's estimator: simulate subjects, smooth them with a Gaussian kernel, and maximise by CMA-ES.

As the bandwidth shrinks and the simulation grows, it tends to the conditional estimator. Its distance from that one is
therefore its error from smoothing, simulation and optimisation, and is added to the covariance.
"""

import math
from dataclasses import replace

import numpy as np

from riskcast.errors import FitError, Notice
from riskcast.methods.joint.conditional import fit_conditional
from riskcast.methods.joint.estimate import JointEstimate
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.smoothing import KernelLikelihood
from riskcast.methods.joint.training import TrainingData
from riskcast.numerics.arrays import Floats
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress
from riskcast.numerics.threads import Mapper

TRUSTED_COVARIATES = 2
_SIMULATIONS_PER_SUBJECT, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 10, 2000, 20_000
_FIRST_SPREAD, _LAST_SPREAD = 0.3, 0.01
_GENERATIONS_WITHOUT_GAIN, _MOST_GENERATIONS = 30, 1000


def fit_kernel(
    training: TrainingData, seed: int, mapper: Mapper, executor: Executor, progress: Progress
) -> tuple[JointEstimate, list[Notice]]:
    structure = training.structure
    prior = Prior.of(training)
    likelihood = build_kernel_likelihood(training, seed)
    conditional, notices = fit_conditional(training, seed, mapper, executor, subprogress(progress, 0, 0.1))
    parameters = _maximise_by_cma(likelihood, prior, seed, mapper, subprogress(progress, 0.1, 1))

    error = parameters - conditional.parameters
    free = structure.free
    ratio = float((np.abs(error[free]) / np.sqrt(np.diag(conditional.covariance)[free])).max())
    repair = 'Use "estimator": "conditional".'
    if len(structure.inputs) > TRUSTED_COVARIATES:
        detail = f"A kernel over time and {len(structure.inputs)} terms has too many dimensions to be trusted. {repair}"
        notices.append(Notice("too_many_dimensions", detail))
    if ratio > 1:
        detail = f"The kernel moved an estimate by {ratio:.2g} standard errors; intervals allow for it. {repair}"
        notices.append(Notice("simulation_error", detail))
    size = len(likelihood.waits)
    fit = replace(
        conditional.fit, estimator="kernel", draws=size, log_likelihood=likelihood(parameters), simulation_error=ratio
    )
    covariance = conditional.covariance + np.outer(error, error)
    estimate = replace(
        conditional, fit=fit, parameters=parameters, covariance=covariance, simulation_errors=np.abs(error)
    )
    return estimate, notices


def build_kernel_likelihood(training: TrainingData, seed: int) -> KernelLikelihood:
    """With the number of simulations and the bandwidth that the spec gives, or else their defaults."""
    options = training.spec.options
    dimensions = len(training.structure.inputs) + 1
    wanted = np.clip(_SIMULATIONS_PER_SUBJECT * len(training.sample.timelines), _FEWEST_SIMULATIONS, _MOST_SIMULATIONS)
    size = options.simulations or int(wanted)
    return KernelLikelihood.of(training, size, options.bandwidth or size ** (-1 / (dimensions + 2)), seed)


def _maximise_by_cma(
    likelihood: KernelLikelihood, prior: Prior, seed: int, mapper: Mapper, progress: Progress
) -> Floats:
    """CMA-ES, which needs no gradient: with fixed random numbers the likelihood is a step function."""
    from cmaes import CMA  # Slow to import.

    free = likelihood.structure.free

    def with_fixed(point: Floats) -> Floats:
        parameters = prior.mean.copy()
        parameters[free] = point[: free.sum()]
        return parameters

    # CMA-ES needs two dimensions or more, so it gets a spare one, which is held near 0.
    start = np.append(prior.mean[free], 0)
    optimiser = CMA(start, _FIRST_SPREAD, seed=seed % 2**32, population_size=8 + int(6 * math.log(len(start))))
    best, stalled = np.inf, 0
    for generation in range(_MOST_GENERATIONS):
        progress(generation / (generation + 50), "evolving")
        points = [optimiser.ask() for _ in range(optimiser.population_size)]
        losses = list(
            mapper(lambda at: at[-1] ** 2 - likelihood(with_fixed(at)) - prior.log_density(with_fixed(at)), points)
        )
        optimiser.tell(list(zip(points, losses, strict=True)))
        typical = float(np.median(losses))
        if typical < best - 0.1:
            best, stalled = typical, 0
        else:
            stalled += 1
        if stalled >= _GENERATIONS_WITHOUT_GAIN or np.std(points, axis=0)[:-1].max() < _LAST_SPREAD:
            return with_fixed(optimiser.mean)
    raise FitError("not_converged", 'The evolutionary search did not settle. Use "estimator": "conditional".')
