import numpy as np
import pytest

import riskcast
from benchmarks import joint_kernel
from riskcast.methods.joint.smoothing import KernelLikelihood
from tests.methods.joint import designs


@pytest.mark.slow
def test_with_a_narrow_kernel_and_many_simulations_it_is_the_conditional_likelihood():
    """Up to a constant, so differences between parameters are compared."""
    design = designs.design("line", "late", at_end=["line", "late"], exits=False, periods=4)
    training, exact = designs.likelihood(riskcast.simulate(design, 100), designs.spec(design, baseline=1), draws=256)
    parameters = designs.fit(design, 100, baseline=1)._fitted.predictor.parameters
    points = [parameters, *(parameters + 0.4 * np.eye(len(parameters))[training.structure.free])]
    kernels = (KernelLikelihood.of(training, 200_000, 0.08, seed) for seed in range(4))
    smoothed = np.mean([list(map(kernel, points)) for kernel in kernels], axis=0)
    expected = np.array([exact(point).value for point in points])
    assert smoothed - smoothed[0] == pytest.approx(expected - expected[0], rel=0.15, abs=0.7)


@pytest.mark.slow
def test_one_covariate_is_recovered():
    found = joint_kernel.one_covariate(300, 0, "kernel")
    effect = found.filter("is_effect").row(0, named=True)
    assert effect["estimate"] == pytest.approx(1, abs=0.3)
    assert ((found["estimate"] - found["truth"]).abs() < 3 * found["std_error"]).all()


@pytest.mark.slow
def test_visits_are_fitted_window_by_window():
    design = designs.design("walk", exits=False, periods=4)
    model = designs.fit(design, 300, estimator="kernel", baseline=1, simulations=1000)
    effect = model.coefficients()["estimate"].item()
    mean = model.processes()["estimate"][0]
    assert (effect, mean) == pytest.approx((0.5, 2), abs=0.3)
    assert "too_many_dimensions" not in designs.codes(model.warnings)


@pytest.mark.slow
def test_many_dimensions_are_warned_of():
    design = designs.design("x", "flag", "line", at_end=["line"], exits=False, periods=4)
    model = designs.fit(design, 100, estimator="kernel", baseline=1, simulations=200)
    assert "too_many_dimensions" in designs.codes(model.warnings)
    assert model.diagnostics.joint.estimator == "kernel"
