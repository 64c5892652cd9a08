"""Once the kernels are warm, nothing waits for a compiler."""

import importlib
import pkgutil
import threading

import numpy as np
import pytest
from numba.core import event
from numpy.testing import assert_allclose

import riskcast
from riskcast import warming
from riskcast.methods.joint import likelihood, smoothing
from riskcast.numerics import kernels as compiled
from tests import books
from tests.methods.joint import designs

PLAN = designs.design("x", "price", "marker", "walk", "late", periods=4, visit_chance=0.5, exits=False)


def test_the_list_holds_every_kernel_and_only_compiled_py_uses_numba():
    names = [each.name for each in pkgutil.walk_packages(riskcast.__path__, "riskcast.")]
    found = [each for name in names for each in vars(importlib.import_module(name)).values()]
    assert {each for each in found if isinstance(each, compiled.Kernel)} == set(warming.KERNELS["fitting"])
    assert not [each for each in found if type(each).__module__.startswith("numba")]


def test_once_warm_no_work_loads_or_compiles_anything(monkeypatch):
    def warm_only(work):
        monkeypatch.undo()
        warming.warm(work)
        for kernel in set(warming.KERNELS["fitting"]) - set(warming.KERNELS[work]):
            monkeypatch.setattr(kernel, "machine_code", None)
        monkeypatch.setattr(compiled.Kernel, "load", lambda kernel: pytest.fail(f"{kernel.__name__} was cold"))

    # numba takes this lock to compile, and to read its cache.
    warm_only("fitting")
    with event.install_recorder("numba:compiler_lock") as recorder:
        rows, book = riskcast.simulate(PLAN, 60), books.start_stop(subjects=100)
        fitted = [
            (riskcast.fit(rows, designs.spec(PLAN, selection="adaptive_lasso", draws=8)), rows),
            (riskcast.fit(book, books.spec("x", end_time="stop")), book),
        ]
        training, _ = designs.likelihood(rows, PLAN.spec())
        smoothing.KernelLikelihood.of(training, 100, 0.5, 0)(np.zeros(training.structure.size))
        warm_only("scoring")
        for model, frame in fitted:
            loaded, few = riskcast.load(model.to_bytes()), frame.head(12)
            loaded.score(few, landmark=1, at_risk_only=True, horizons=[2], include=["reasons"])
            loaded.drift(frame, landmark=1)
            for method in ("analytic", "resample"):
                loaded.portfolio(few, landmark=1, horizons=[2], method=method)
    assert recorder.buffer == []


def test_a_kernel_takes_any_layout_but_drops_no_precision():
    points, cloud, weights = np.arange(6.0).reshape(2, 3) / 4, np.arange(12.0).reshape(3, 4) / 8, np.ones(4)
    expected, frozen = smoothing.kernel_sums(points, cloud, weights), np.broadcast_to(1, 4)
    assert_allclose(smoothing.kernel_sums(np.asfortranarray(points), cloud.astype(np.float32), frozen), expected)
    assert len(smoothing.smooth.machine_code.signatures) == 1
    with pytest.raises(TypeError, match="complex128"):
        smoothing.kernel_sums(points + 1j, cloud, weights)


@pytest.mark.parametrize("budget", [1, 2])
def test_a_fit_keeps_to_the_budget_of_threads(budget, monkeypatch):
    threads, evaluate = set(), likelihood._of_timelines
    monkeypatch.setenv("RISKCAST_THREADS", str(budget))
    monkeypatch.setattr(likelihood, "_SCORES_AT_ONCE", 1)
    monkeypatch.setattr(likelihood, "_of_timelines", lambda *all: threads.add(threading.get_ident()) or evaluate(*all))
    designs.fit(designs.design("x"), 400)
    assert 1 <= len(threads) <= budget
    assert (threading.get_ident() in threads) == (budget == 1)
