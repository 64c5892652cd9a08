"""The nonparametric bootstrap over subjects.

Each resample depends only on the seed and its own number, so any process can run any of them.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import FitError
from riskcast.methods.joint.lasso import refit_selected
from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.optimiser import JointOptimiser, JointOptimum
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.training import TrainingData, build_training
from riskcast.numerics.arrays import Floats
from riskcast.numerics.fan_out import Executor, FanOut, RunPart
from riskcast.numerics.progress import Progress, ticker
from riskcast.numerics.threads import cores, thread_map

_TOLERANCE = 0.01
_SHARE_NEEDED = 0.95
_FLOATS = np.dtype("<f8")
_SHARED = ("parameters", "information", "covariance")


def bootstrap(training: TrainingData, full: JointOptimum, seed: int, executor: Executor, progress: Progress) -> Floats:
    """The refitted estimates, as resamples by parameters. Each refit starts from `full`, the fit to all the data."""
    shared = io.BytesIO()
    asked = training.spec.options.bootstrap or 0
    np.savez(shared, draws=full.draws, **{name: getattr(full, name) for name in _SHARED})
    results = executor(FanOut(asked, partial(_refit, training, full, seed), shared.getvalue()), progress)
    found = [np.frombuffer(result, _FLOATS) for result in results if result]
    if len(found) < _SHARE_NEEDED * asked:
        detail = "Over one resample in twenty did not converge. Simplify the model, or remove `bootstrap`."
        raise FitError("not_converged", detail)
    return np.array(found)


@contextmanager
def join_bootstrap(book: SurvivalData, seed: int, shared: bytes) -> Iterator[RunPart]:
    """Gives a function that runs resamples for a fit that another process is making."""
    training = build_training(book)
    with np.load(io.BytesIO(shared), allow_pickle=False) as arrays, thread_map(cores()) as mapper:
        draws = int(arrays["draws"])
        likelihood = ConditionalLikelihood.of(training.structure, training.sample, draws, seed, mapper)
        full = JointOptimum(likelihood, draws, *(arrays[name] for name in _SHARED))
        yield partial(_refit, training, full, seed)


def _refit(training: TrainingData, full: JointOptimum, seed: int, resample: int, progress: Progress) -> bytes:
    """One resample's estimates as bytes, which are empty if the fit did not converge."""
    optimiser = JointOptimiser(Prior.of(training), ticker(progress, 0, 1, "bootstrap"))
    subjects = len(training.rank)
    chosen = np.random.default_rng([seed, resample]).integers(subjects, size=subjects)
    weights = np.bincount(chosen, minlength=subjects)[training.rank]
    likelihood = replace(full.likelihood, weights=weights * full.likelihood.weights)
    try:
        found = optimiser.maximise(likelihood, full.parameters, training.structure.free, full.information, _TOLERANCE)
        if training.spec.options.selection != "none":
            found, _ = refit_selected(likelihood, optimiser, found, full)
    except FitError:
        return b""
    return found.astype(_FLOATS).tobytes()
