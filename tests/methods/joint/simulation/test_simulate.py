"""The simulator against closed forms."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import riskcast
from tests.methods.joint import designs

SIZE = 40_000
EVENT = {"name": "default", "rate": 0.1}
NEVER = {"name": "default", "rate": 0}


def ends(design, size=SIZE):
    return riskcast.simulate(design, size).group_by("id", maintain_order=True).last()


def assert_share(flags, chance):
    assert stats.binomtest(int(flags.sum()), len(flags), chance).pvalue > 1e-3


def test_the_data_depend_on_the_seed_and_not_on_the_threads():
    design = designs.design("x", "price", "marker", "walk", "late", periods=40, visit_chance=0.2, latest_entry=3)
    first, *others = (riskcast.simulate(design, 12_000, seed=3, threads=threads) for threads in (1, 2, 7))
    assert all(first.equals(other) for other in others)
    assert not first.head(100).equals(riskcast.simulate(design, 12_000, seed=4).head(100))
    assert first["x"].n_unique() == first["id"].n_unique()


@pytest.fixture(scope="module")
def end():
    return ends({"periods": 200, "exact_times": True, "event": EVENT, "exits": [{"name": "payoff", "rate": 0.3}]})


def test_exact_times_are_exponential(end):
    assert stats.kstest(end["time"], stats.expon(scale=1 / 0.4).cdf).pvalue > 1e-3


def test_competing_causes_share_the_outcomes_by_their_rates(end):
    assert_share(end["status"] == "default", 0.25)


def test_within_a_period_the_event_comes_before_the_exits():
    end = ends({"periods": 1, "event": EVENT | {"rate": 0.7}, "exits": [{"name": "payoff", "rate": 0.9}]})
    assert_share(end["status"] == "default", 1 - np.exp(-0.7))
    assert_share(end["status"] == "payoff", np.exp(-0.7) * (1 - np.exp(-0.9)))


def test_a_baseline_steps_by_period_and_an_effect_multiplies_it():
    flag = {"name": "flag", "process": "constant", "chance": 0.3}
    end = ends({"periods": 4, "event": EVENT | {"rate": [0.05, 0.2], "effects": {"flag": 0.8}}, "covariates": [flag]})
    assert_share(end["flag"] == 1, 0.3)
    for value in (0, 1):
        assert_share(end.filter(flag=value)["status"] == "active", np.exp(-0.65 * np.exp(0.8 * value)))


def test_a_count_with_a_steady_rate_is_binomial_over_its_steps():
    count = {"name": "late", "process": "count", "rate": 0.6}
    end = ends({"periods": 3, "steps_per_period": 2, "event": NEVER, "covariates": [count]})
    expected = SIZE * stats.binom(6, 1 - np.exp(-0.3)).pmf(range(7))
    assert stats.chisquare(np.bincount(end["late"], minlength=7), expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "mean", "covariance"),
    [
        ("walk", lambda t: 2 + 0 * t, lambda s, t: 0.64 * np.exp(-0.2 * abs(s - t))),
        ("marker", lambda t: -0.04 * t, lambda s, t: 1 + 0.04 * (s + t) + 0.01 * s * t + 0.25 * (s == t)),
    ],
)
def test_paths_have_their_processes_moments(name, mean, covariance):
    covariates = [{"name": name, **designs.COVARIATES[name]}]
    rows = riskcast.simulate({"periods": 5, "steps_per_period": 3, "event": NEVER, "covariates": covariates}, SIZE)
    paths = rows[name].to_numpy().reshape(SIZE, 6)
    time = np.arange(6)
    assert paths.mean(axis=0) == pytest.approx(mean(time), abs=0.025)
    assert np.cov(paths.T) == pytest.approx(covariance(time[:, None], time), abs=0.045)


def test_late_entrants_are_seen_only_if_they_last_until_entry():
    rows = riskcast.simulate({"periods": 9, "latest_entry": 3, "dropout_chance": 0.2, "event": EVENT}, SIZE)
    subjects = rows.group_by("id").agg(entry=pl.min("time"), end=pl.max("time"), status=pl.last("status"))
    assert_share(np.arange(SIZE) < subjects.height, np.exp(-0.1 * np.arange(4)).mean())
    dropped_at_once = (subjects["end"] == subjects["entry"] + 1) & (subjects["status"] == "active")
    assert_share(dropped_at_once, 0.2 * np.exp(-0.1))


@pytest.mark.parametrize("censored_unseen", [False, True])
def test_a_value_seen_at_the_end_is_blank_elsewhere(censored_unseen):
    rows = riskcast.simulate(designs.design("walk", "late", at_end=["late"], censored_unseen=censored_unseen), 300)
    shown = (rows["status"] != "active") if censored_unseen else rows["id"].is_last_distinct()
    assert rows["late"].is_not_null().equals(shown)
    assert rows["walk"].null_count() == 0


@pytest.mark.parametrize(
    ("fields", "phrase"),
    [
        ({"event": EVENT | {"effects": {"y": 1}}}, "no such covariate"),
        ({"event": EVENT | {"rate": -1}}, "a rate of 0 or more"),
        ({"covariates": [{"name": "time", "process": "constant"}]}, "is taken"),
        ({"covariates": [{"name": "p", "process": "external", "values": [1, 2]}]}, "more `values`"),
        ({"covariates": [{"name": name, "process": "count", "rate": 1} for name in "ab"]}, "one `count`"),
        ({"latest_entry": 5}, "less than `periods`"),
    ],
)
def test_a_faulty_design_is_refused_by_cause(fields, phrase):
    with pytest.raises(riskcast.InputError, match=phrase) as refusal:
        riskcast.simulate({"periods": 5, "event": EVENT} | fields, 10)
    assert refusal.value.code == "invalid_design"


def test_too_many_subjects_are_refused():
    with pytest.raises(riskcast.InputError, match="Simulate fewer"):
        riskcast.simulate({"periods": 5000, "event": EVENT}, 10**7)
