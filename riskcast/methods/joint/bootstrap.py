"""Refits to resamples of the subjects. Each depends on the seed and its own number alone."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import FitError
from riskcast.methods.joint.lasso import refit_selected
from riskcast.methods.joint.likelihood import Likelihood
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.search import Optimum, Search
from riskcast.methods.joint.training import Training, build_training
from riskcast.numerics.arrays import Floats
from riskcast.numerics.fan_out import Executor, FanOut, RunPart
from riskcast.numerics.progress import Progress, ticker
from riskcast.numerics.threads import cores, thread_map

_TOLERANCE = 0.01
_SHARE_NEEDED = 0.95
_FLOATS = np.dtype("<f8")
_SHARED = ("parameters", "information", "covariance")


def bootstrap(training: Training, full: Optimum, seed: int, executor: Executor, progress: Progress) -> Floats:
    """Resamples by parameters."""
    shared, asked = io.BytesIO(), training.spec.options.bootstrap or 0
    np.savez(shared, draws=full.draws, **{name: getattr(full, name) for name in _SHARED})
    results = executor(FanOut(asked, partial(_refit, training, full, seed), shared.getvalue()), progress)
    found = [np.frombuffer(result, _FLOATS) for result in results if result]
    if len(found) < _SHARE_NEEDED * asked:
        detail = "Over one resample in twenty did not converge. Simplify the model, or remove `bootstrap`."
        raise FitError("not_converged", detail)
    return np.array(found)


@contextmanager
def join_bootstrap(book: SurvivalData, seed: int, shared: bytes) -> Iterator[RunPart]:
    """Runs resamples for a fit that another process is making."""
    training = build_training(book)
    with np.load(io.BytesIO(shared), allow_pickle=False) as arrays, thread_map(cores()) as each:
        likelihood = Likelihood.of(training.structure, training.sample, draws := int(arrays["draws"]), seed, each)
        yield partial(_refit, training, Optimum(likelihood, draws, *(arrays[name] for name in _SHARED)), seed)


def _refit(training: Training, full: Optimum, seed: int, resample: int, progress: Progress) -> bytes:
    """The parameters, or nothing if they did not converge."""
    search, subjects = Search(Prior.of(training), ticker(progress, 0, 1, "bootstrap")), len(training.rank)
    chosen = np.random.default_rng([seed, resample]).integers(subjects, size=subjects)
    weights = np.bincount(chosen, minlength=subjects)[training.rank]
    likelihood = replace(full.likelihood, weights=weights * full.likelihood.weights)
    try:
        found = search.maximise(likelihood, full.parameters, training.structure.free, full.information, _TOLERANCE)
        if training.spec.options.selection != "none":
            found, _ = refit_selected(likelihood, search, found, full)
    except FitError:
        return b""
    return found.astype(_FLOATS).tobytes()
