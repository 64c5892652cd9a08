"""Fits from simulated and real data, and what they refuse or warn of."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import riskcast
from riskcast import examples
from riskcast.methods.joint import fitted
from tests.methods.joint import designs

COUNTED = designs.design("x", "late", at_end=["late"])


@pytest.mark.parametrize(
    ("names", "fields"),
    [
        (("x", "line", "late"), {"at_end": ["line", "late"]}),
        (("flag", "marker", "late"), {"at_end": ["late"], "visit_chance": 0.3, "dropout_chance": 0.03}),
        (("x", "price", "late"), {"at_end": ["late"], "censored_unseen": True, "steps_per_period": 2}),
        (("marker", "walk"), {"visit_chance": 0.3, "exact_times": True, "steps_per_period": 2}),
        (("marker", "late"), {"at_end": ["late"], "visit_chance": 0.5, "latest_entry": 6}),
        (("walk", "late"), {"visit_chance": 0.4, "latest_entry": 6}),
    ],
    ids=["all at the end", "visits and the end", "censored unseen", "exact times", "late entry", "late and seen"],
)
@pytest.mark.slow
def test_the_truth_is_recovered_under_each_pattern_of_observation(names, fields):
    design = designs.design(*names, **fields)
    model = designs.fit(design, 1500)
    errors = designs.errors_from_truth(model, design)
    assert np.abs(errors).max() < 3.5
    assert errors @ errors < chi2(len(errors)).ppf(0.999)
    assert model.coefficients()["std_error"].max() < 0.25
    for rate in design.causes + design.counts:
        last = model.baselines().filter(cause=rate.name).row(-1, named=True)
        assert abs(np.log(last["estimate"] / rate.rate / last["time"])) < 3.5 * last["std_error"] / last["estimate"]


def test_bilirubins_association_on_the_pbc_trial():
    """The documentation of JMbayes2 reports 1.25, with an SD of 0.09."""
    spec = examples.pbc_spec() | {
        "method": "joint",
        "event": {"name": "death or transplant", "codes": [1, 2]},
        "exits": [],
        "period": 365.25,
        "horizon": 5,
        "covariates": [
            {"column": "sex", "kind": "category"},
            {"column": "bili", "transform": "log", "process": "linear_mixed"},
        ],
    }
    bilirubin = riskcast.fit(examples.pbc(), spec).coefficients().row(-1, named=True)
    assert 1.10 < bilirubin["estimate"] < 1.40
    assert bilirubin["std_error"] == pytest.approx(0.09, abs=0.015)


SPARSE = designs.design("marker", exits=False, visit_chance=0.2)


@cache
def with_draws(draws, seed):
    return riskcast.fit(riskcast.simulate(SPARSE, 300), designs.spec(SPARSE, draws=draws), seed=seed).coefficients()


def test_the_number_of_cores_does_not_change_a_fit(monkeypatch):
    expected = with_draws(8, 0)
    monkeypatch.setattr(fitted, "cores", lambda: 1)
    assert designs.fit(SPARSE, 300, draws=8).coefficients().equals(expected)


@pytest.mark.slow
def test_the_reported_simulation_error_matches_the_spread_over_seeds():
    found = pl.concat(with_draws(8, seed) for seed in range(12))
    error = np.linalg.norm(found["estimate"] - with_draws(1024, 0)["estimate"].item())
    assert 0.5 < np.linalg.norm(found["simulation_error"]) / error < 2


@pytest.fixture(scope="module")
def resampled():
    return designs.fit(COUNTED, 800, bootstrap=100)


def test_bootstrap_errors_agree_with_the_information(resampled):
    first = designs.fit(COUNTED, 800).coefficients()
    second = resampled.coefficients()
    assert_array_equal(second["estimate"], first["estimate"])
    assert_allclose(second["std_error"], first["std_error"], rtol=0.25)
    for limit in ("lower", "upper"):
        assert 0 < ((second[limit] - first[limit]) / first["std_error"]).abs().max() < 1


def test_bootstrap_limits_survive_saving(resampled):
    assert riskcast.load(resampled.to_bytes()).coefficients().equals(resampled.coefficients())


def test_the_diagnostics_count_the_resamples(resampled):
    assert resampled.diagnostics.joint.bootstrap == 100


def test_with_no_covariates_the_baseline_is_outcomes_over_exposure():
    design = designs.design(exits=False, exact_times=True)
    rows = riskcast.simulate(design, 400)
    end = rows.group_by("id").last()
    last = riskcast.fit(rows, designs.spec(design, baseline=1, penalty="none")).baselines().row(-1, named=True)
    events = (end["status"] == "default").sum()
    total = 12 * events / end["time"].sum()
    limits = total * np.exp(np.array([0, -1.959964, 1.959964]) / np.sqrt(events))
    assert_allclose([last["estimate"], last["lower"], last["upper"]], limits, rtol=1e-5)


def test_progress_rises_through_named_stages():
    design, seen = designs.design("marker"), []
    riskcast.fit(riskcast.simulate(design, 100), design.spec(), progress=lambda *report: seen.append(report))
    shares, stages = zip(*seen, strict=True)
    assert sorted(shares) == list(shares)
    assert 0 <= shares[0] < 0.5 < shares[-1] <= 1
    assert {"fitting", "covariance"} <= set(stages)


def test_weakly_identified_parameters_are_named():
    # With one value of each path, an error of measurement cannot be told from the spread of the intercepts.
    design = designs.design("line", at_end=["line"], exits=False)
    rows = riskcast.simulate(design, 300)
    spec = design.spec()
    assert "weakly_identified" not in designs.codes(riskcast.fit(rows, spec).warnings)
    spec["covariates"][0] |= {"noise": True, "correlated": True}
    (warning,) = (each for each in riskcast.fit(rows, spec).warnings if each.code == "weakly_identified")
    assert "the noise_sd of 'line'" in warning.detail


def test_a_term_that_separates_the_outcomes_fails_without_the_prior():
    design = designs.design("x", "flag", exits=False)
    rows = riskcast.simulate(design, 300).with_columns(flag=(pl.last("status") == "active").over("id").cast(int))
    with pytest.raises(riskcast.FitError, match="the effect of 'flag' on 'default'"):
        riskcast.fit(rows, designs.spec(design, penalty="none"))
    (warning,) = (each for each in riskcast.fit(rows, design.spec()).warnings if each.code == "weakly_identified")
    assert "the effect of 'flag' on 'default'" in warning.detail


@pytest.mark.parametrize(
    ("change", "code", "phrase"),
    [
        ({"late": pl.col("late") + 0.5}, "not_a_count", "whole numbers"),
        ({"late": pl.col("late").diff().over("id")}, "not_a_count", "running total"),
        ({"late": pl.col("late") * 9999}, "too_large", "'unknown'"),
        ({"late": pl.last("late").over("id")}, "never_changes", '"observed": "at_end"'),
        ({"line": pl.first("line").over("id")}, "never_changes", "remove its `process`"),
        ({"line": pl.col("line") ** 2}, "not_a_line", '"noise": true'),
        ({"line": None}, "blank_column", "'line'"),
        ({"x": pl.col("time")}, "not_constant", "'x'"),
        ({"time": pl.col("time") - 2}, "before_origin", "`data.origin`"),
        ({"time": pl.col("time") * 10**4}, "too_large", "longer `period`"),
    ],
)
def test_data_that_do_not_fit_their_process_are_refused(change, code, phrase):
    design = designs.design("x", "line", "late")
    with pytest.raises(riskcast.InputError, match=phrase) as refusal:
        riskcast.fit(riskcast.simulate(design, 100).with_columns(**change), design.spec())
    assert refusal.value.code == code


def test_steps_are_made_fine_enough_for_a_fast_count():
    fast = {"name": "late", "process": "count", "rate": 1.5}
    design = riskcast.Design(periods=5, steps_per_period=64, event={"name": "default", "rate": 0.1}, covariates=[fast])
    rows = riskcast.simulate(design, 300)
    coarse, chosen = (riskcast.fit(rows, designs.spec(design, steps_per_period=steps)) for steps in (1, "auto"))
    assert "crowded_count" in designs.codes(coarse.warnings)
    assert chosen.diagnostics.joint.steps_per_period >= 8
    expected = chosen.score([{"id": 1, "history": [{"time": 0}]}], horizons=[1], include=["future_count"]).future_count
    assert expected.estimate.item() == pytest.approx(rows.filter(pl.col("time") == 1)["late"].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ({"method": "forward_intensity", "options": {}}, 'needs "method": "joint"'),
        ({"options": {"ties": "exit_first"}}, 'needs "method": "forward_intensity"'),
        ({"options": {"estimator": "kernel", "bootstrap": 100}}, 'need "estimator": "conditional"'),
        ({"options": {"baseline": [1, 3]}}, "start at 0"),
        ({"covariates": [{"column": "x", "summary": "level", "window": 3}]}, "in place of a `summary`"),
        ({"covariates": [{"column": name, "process": "count"} for name in ("x", "late")]}, "one `count`"),
        ({"covariates": [{"column": "x", "process": "markov", "noise": True}]}, "linear_mixed"),
        ({"covariates": [{"column": "x", "kind": "category", "process": "markov"}]}, "only be `constant`"),
    ],
)
def test_a_spec_that_mixes_the_methods_up_is_refused(change, phrase):
    with pytest.raises(riskcast.InputError, match=phrase):
        riskcast.fit(riskcast.simulate(COUNTED, 10), COUNTED.spec() | change)


def test_gaps_in_a_series_are_warned_of():
    design = designs.design("price", exits=False)
    rows = riskcast.simulate(design, 100)
    assert "gaps" in designs.codes(riskcast.fit(rows.filter(pl.col("time") != 3), design.spec()).warnings)


def test_blanks_in_a_series_are_counted():
    design = designs.design("price", exits=False)
    rows = riskcast.simulate(design, 100)
    blanked = rows.with_columns(price=pl.when(~pl.col("time").is_in([0, 3])).then("price"))
    model = riskcast.fit(blanked, design.spec())
    (blanks,) = model.diagnostics.data.blanks
    assert (blanks.carried_forward, blanks.filled) == (rows.filter(time=3).height, 100)
    assert "blank_values" in designs.codes(model.warnings)


@pytest.mark.parametrize("noise", [0.03, 0.003])
@pytest.mark.slow
def test_a_path_that_drifts_and_never_reverts_is_fitted(noise):
    design = designs.design("walk", exits=False)
    rows = riskcast.simulate(design, 400)
    own = riskcast.fit(
        rows.with_columns(step=np.random.default_rng(0).normal(-0.1, noise, rows.height)).with_columns(
            walk=pl.first("walk").over("id") + pl.col("step").cum_sum().over("id")
        ),
        design.spec(),
    ).processes()
    mean, _, reversion = own["estimate"]
    assert (mean - 1.5) * reversion == pytest.approx(-0.1, rel=0.05)


@pytest.mark.parametrize("outlier", [80, 99, 120, 300])
@pytest.mark.slow
def test_one_outlier_does_not_stall_the_optimiser(outlier):
    design = designs.design("walk", exits=False, periods=6)
    rows = riskcast.simulate(design, 500).with_columns(walk=pl.when(id=1, time=1).then(outlier).otherwise("walk"))
    assert riskcast.fit(rows, design.spec()).processes()["estimate"][0] == pytest.approx(2, abs=0.5)


def test_exact_lines_are_taken_to_have_no_noise():
    design = designs.design("line", exits=False)
    fields = design.spec() | {"covariates": [{"column": "line", "process": "linear_mixed"}]}
    assert "noise_sd" not in riskcast.fit(riskcast.simulate(design, 100), fields).processes()["parameter"]


def test_an_unobserved_count_in_continuous_time_shows_no_false_self_excitation():
    count = {"name": "late", "process": "count", "rate": 0.3, "observed": "at_end"}
    design = riskcast.Design(
        periods=6, steps_per_period=20, event={"name": "default", "rate": 0.05}, covariates=[count]
    )
    own = designs.fit(design, 3000, steps_per_period="auto", baseline=1).coefficients().row(-1, named=True)
    assert abs(own["estimate"]) < 2.5 * own["std_error"] < 0.06


def test_a_baseline_beyond_any_float_is_null():
    design = designs.design("x", exits=False)
    model = riskcast.fit(riskcast.simulate(design, 200).with_columns(pl.col("x") - 2024), design.spec())
    assert model.baselines()["estimate"].is_null().all()
    assert model.baselines(centred=True)["upper"].max() < 2
