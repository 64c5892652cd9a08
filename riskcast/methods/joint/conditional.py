"""The conditional estimator: simulated maximum likelihood, with the paths drawn given their observations."""

from dataclasses import replace

import numpy as np

from riskcast.errors import InputError, Notice
from riskcast.methods.joint.bootstrap import bootstrap
from riskcast.methods.joint.estimate import JointEstimate, JointFit
from riskcast.methods.joint.identification import covariance_of, sandwich, weakly_identified
from riskcast.methods.joint.lasso import refit_selected
from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.optimiser import JointOptimiser, JointOptimum
from riskcast.methods.joint.paths import has_unseen_paths
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.training import TrainingData
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress, ticker
from riskcast.numerics.threads import Mapper

MOST_WORK = 10**9
# In standard errors. An error of this size adds a sixteenth to the variance.
TOLERATED_SIMULATION_ERROR = 0.25
_FIRST_DRAWS, _MOST_AUTO_DRAWS, _MORE_DRAWS = 32, 512, 4


def fit_conditional(
    training: TrainingData, seed: int, mapper: Mapper, executor: Executor, progress: Progress
) -> tuple[JointEstimate, list[Notice]]:
    """Maximises the likelihood, then selects terms and bootstraps if the spec asks for that."""
    structure = training.structure
    options = training.spec.options
    prior = Prior.of(training)
    main = subprogress(progress, 0, 0.2 if options.bootstrap else 1)
    full, checking = _maximise(training, prior, seed, mapper, main)
    parameters, information, free = full.parameters, full.information, structure.free
    if options.selection != "none":
        optimiser = JointOptimiser(prior, ticker(main, 0.85, 0.9, "selecting"))
        parameters, free = refit_selected(full.likelihood, optimiser, parameters, full)
        information = full.likelihood.information(parameters, ticker(main, 0.9, 1, "covariance"))
    inverse = covariance_of(structure, information, prior, free)
    covariance = sandwich(inverse, full.likelihood, parameters, prior)
    gradient = full.likelihood(parameters).gradient
    errors = np.abs(inverse @ (checking(parameters).gradient - gradient)) if checking else np.zeros(len(free))
    ratio = float((errors[free] / np.sqrt(np.diag(covariance)[free])).max())
    # One last Newton step removes what the stopping tolerance left.
    parameters = parameters + inverse @ (gradient + prior.gradient(parameters))

    notices = list(weakly_identified(structure, parameters, information, prior, free))
    if ratio > 2 * TOLERATED_SIMULATION_ERROR:
        detail = f"More draws than {full.draws} move an estimate by {ratio:.2g} standard errors. Raise `options.draws`."
        notices.append(Notice("simulation_error", detail))
    resamples = np.empty((0, len(free)))
    if options.bootstrap:
        resamples = bootstrap(training, full, seed, executor, subprogress(progress, 0.2, 1))
        covariance = np.cov(resamples.T).reshape(covariance.shape)
    elif options.selection != "none":
        notices.append(_AFTER_SELECTION)
    fit = JointFit(
        estimator="conditional",
        likelihood="exact_time" if structure.exact_time else "grouped",
        steps_per_period=structure.steps_per_period,
        draws=full.draws,
        log_likelihood=full.likelihood(parameters).value,
        simulation_error=ratio,
        bootstrap=len(resamples),
    )
    estimate = JointEstimate(
        fit=fit, parameters=parameters, covariance=covariance, simulation_errors=errors, resamples=resamples
    )
    return estimate, notices


_AFTER_SELECTION = Notice(
    "after_selection",
    "Intervals take the selected terms as the right ones, so they are too narrow where a small effect was kept or "
    "dropped by chance. `options.bootstrap` repeats the selection in each resample.",
)


def first_draws(training: TrainingData) -> int:
    """The number of draws to start with, which is 1 if every path is known. Refuses a fit that is too large."""
    structure = training.structure
    sample = training.sample
    asked = training.spec.options.draws
    simulates = bool(
        structure.path_parameters and (len(sample.late_entrants) or has_unseen_paths(structure, sample.timelines))
    )
    draws = 1
    if simulates:
        draws = _FIRST_DRAWS if asked == "auto" else asked
    if (work := sample.timelines.states * draws) > MOST_WORK:
        detail = (
            f"Steps × possible counts × draws is {work:.3g}; the limit is {MOST_WORK:.0e}. Use a longer "
            "`period`, fewer `options.draws` or `options.steps_per_period`, or fewer subjects."
        )
        raise InputError("too_large", detail)
    sample.timelines.check_size(draws)
    return draws


def _maximise(
    training: TrainingData, prior: Prior, seed: int, mapper: Mapper, progress: Progress
) -> tuple[JointOptimum, ConditionalLikelihood | None]:
    """The fit with every term. If paths were drawn, also a likelihood with more draws, to measure Monte Carlo error."""
    structure = training.structure
    sample = training.sample
    asked = training.spec.options.draws
    draws = first_draws(training)
    work = sample.timelines.states
    simulates = draws > 1
    optimiser = JointOptimiser(prior, ticker(progress, 0, 0.5, "fitting"))
    free = structure.free
    likelihood = ConditionalLikelihood.of(structure, sample, draws, seed, mapper)
    parameters = prior.mean
    if structure.path_parameters:
        # Two stages: the covariate paths alone give start values for the joint fit.
        of_paths = free & (
            np.arange(len(free)) >= min(positions[0] for positions in structure.path_parameters.values())
        )
        parameters = optimiser.maximise(replace(likelihood, paths_only=True), parameters, of_paths, tolerance=0.1)
    parameters = optimiser.maximise(likelihood, parameters, free)
    tick = ticker(progress, 0.5, 0.85, "covariance")
    information = likelihood.information(parameters, tick)
    checking = None
    # Use more draws until doing so no longer moves the estimates.
    while simulates:
        checking = ConditionalLikelihood.of(structure, sample, _MORE_DRAWS * draws, seed, mapper)
        if asked != "auto" or draws >= _MOST_AUTO_DRAWS or work * draws * _MORE_DRAWS > MOST_WORK:
            break
        nominal = replace(prior, used=True)
        inverse = covariance_of(structure, information, nominal, free)
        shift = inverse @ (checking(parameters).gradient + prior.gradient(parameters))
        errors = np.sqrt(np.diag(sandwich(inverse, likelihood, parameters, nominal)))
        if (np.abs(shift) <= TOLERATED_SIMULATION_ERROR * errors).all():
            break
        likelihood, draws = checking, _MORE_DRAWS * draws
        parameters = JointOptimiser(prior, tick).maximise(likelihood, parameters, free, information)
        information = likelihood.information(parameters, tick)
    covariance = sandwich(covariance_of(structure, information, prior, free), likelihood, parameters, prior)
    return JointOptimum(likelihood, draws, parameters, information, covariance), checking
