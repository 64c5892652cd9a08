"""The intervals of a backtest's measures, against independent calculations and known truths."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

from riskcast.validation.metrics import IpcwOutcomes, auc_influence
from riskcast.validation.tallies import CLUSTERS, Measure, Tally, pooled


def uncensored(happened):
    return IpcwOutcomes(happened, np.ones(len(happened)))


def test_the_aucs_error_is_delongs():
    random = np.random.default_rng(0)
    score = random.normal(size=900).round(1)
    case = random.random(900) < expit(score - 1)
    wins = (np.sign(score[case, None] - score[~case]) + 1) / 2
    delong = wins.mean(axis=1).var() / case.sum() + wins.mean(axis=0).var() / (~case).sum()
    assert (auc_influence(score, case, np.ones(900)) ** 2).sum() == pytest.approx(delong)


@pytest.mark.parametrize("true_slope", [-0.5, 0.3, 1, 2.5])
def test_the_slope_and_its_error_are_those_of_a_clustered_logistic_regression(true_slope):
    random = np.random.default_rng(1)
    trial, cluster = np.repeat(range(3), 1000), random.integers(CLUSTERS, size=3000)
    log_odds, weight = random.normal(-2, 1, 3000).round(2), random.integers(3, size=3000).astype(float)
    happened = random.random(3000) < expit(true_slope * (log_odds + 2) - 2 + trial / 2)
    (tally,) = pooled(
        Tally.of(1, None, expit(log_odds[own]), IpcwOutcomes(happened[own], weight[own]), cluster[own])
        for own in (trial == at for at in range(3))
    )
    rows = np.repeat(range(3000), weight.astype(int))
    design = np.column_stack([log_odds, np.eye(3)[trial]])[rows]
    fit = sm.GLM(happened[rows].astype(float), design, sm.families.Binomial()).fit(
        cov_type="cluster", cov_kwds={"groups": cluster[rows], "use_correction": False}
    )
    assert tally.slope.estimate == pytest.approx(fit.params[0], abs=1e-3)
    assert np.linalg.norm(tally.slope.influence) == pytest.approx(fit.bse[0], rel=5e-3)


def test_equal_predictions_and_separated_outcomes_have_no_slope():
    happened, cluster = np.arange(200) >= 150, np.arange(200) % CLUSTERS
    for probability in (np.full(200, 0.2), np.linspace(0.1, 0.4, 200)):
        assert Tally.of(1, None, probability, uncensored(happened), cluster).slope is None


def test_four_events_give_no_limits():
    happened = np.isin(np.arange(200), [5, 120, 150, 190])
    tally = Tally.of(1, None, np.linspace(0.01, 0.04, 200), uncensored(happened), np.arange(200) % CLUSTERS)
    assert tally.share_limits(tally.auc, 0.95) == tally.limits(tally.slope, 0.95) == (None, None)


def overlapping_trials(subjects, seed, censoring):
    """Two models' tallies over six windows of six periods, one period apart. The first model is the truth."""
    random = np.random.default_rng(seed)
    known, noise = random.normal(size=(2, subjects))
    rate = 0.01 * np.exp(known)
    event, lost = random.exponential(1 / rate), random.exponential(1, subjects) / censoring
    end, cause, cluster = np.minimum(event, lost), np.where(event < lost, 0, -1), random.integers(100, size=subjects)
    truth = -np.expm1(-6 * rate)
    return [
        pooled(
            Tally.of(6, None, risk[own], IpcwOutcomes.within(6, end[own] - start, cause[own]), cluster[own])
            for start, own in ((start, end > start) for start in range(6))
        )[0]
        for risk in (truth, expit(logit(truth) + 0.7 * noise))
    ]


def estimates_and_limits(own, other):
    found = {name: (getattr(own, name), own.share_limits) for name in ("auc", "brier", "observed")}
    found["slope"] = own.slope, own.limits
    for name in ("auc", "brier"):
        first, second = getattr(own, name), getattr(other, name)
        found[f"{name} gap"] = Measure(first.estimate - second.estimate, first.influence - second.influence), own.limits
    return {name: (measure.estimate, *limits(measure, 0.95)) for name, (measure, limits) in found.items()}


@pytest.fixture(scope="module")
def truth():
    return {name: each[0] for name, each in estimates_and_limits(*overlapping_trials(1_000_000, 400, 1e-9)).items()}


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [250, 2000])
def test_intervals_cover_the_truth_when_windows_overlap_and_subjects_are_censored(truth, subjects):
    found = [estimates_and_limits(*overlapping_trials(subjects, seed, 0.05)) for seed in range(400)]
    covered = {name: np.mean([each[name][1] < truth[name] < each[name][2] for each in found]) for name in truth}
    print(covered)
    # Three standard errors of a share of 400 are 0.033.
    assert all(0.917 < share < 0.983 for share in covered.values()), covered
