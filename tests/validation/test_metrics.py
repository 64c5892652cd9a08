import numpy as np
import pytest

from riskcast.validation.metrics import IpcwOutcomes, interval_score, quantile_score

AT = np.arange(60)
WAIT = 1 + (AT**2 + 3 * AT) % 7 + (AT % 5 == 0) / 2
CAUSE = (AT**3 // 3 + AT // 7) % 3 - 1
RISK = (AT * 5 % 11 + 4 * (CAUSE == 0) + 2 * (WAIT < 4)) / 20


# From R: riskRegression 2022.11.28, Score(cause = 1, cens.model = "km"), and prodlim's Aalen-Johansen estimate × 60.
# At 5 there are 5 events and 7 censorings on the horizon itself; at 5.5, 1 and 2.
@pytest.mark.parametrize(
    ("horizon", "auc", "brier", "observed"),
    [
        (3, 0.826847294228, 0.150581774520, 6.15217391304),
        (5, 0.747925856332, 0.180557554980, 15.7982810920),
        (5.5, 0.760953276692, 0.182566846641, 17.4260616785),
    ],
)
def test_measures_equal_riskregressions(horizon, auc, brier, observed):
    outcomes = IpcwOutcomes.by(horizon, WAIT, CAUSE)
    assert (outcomes.auc(RISK), outcomes.brier(RISK), outcomes.observed) == pytest.approx(
        (auc, brier, observed), rel=1e-10
    )


def test_a_subject_seen_active_at_the_horizon_got_through_it():
    wait, cause = np.array([1.0, 3, 3, 3, 3]), np.array([1, 0, -1, -1, -1])
    outcomes = IpcwOutcomes.within(3, wait, cause)
    assert (outcomes.weight.tolist(), outcomes.observed) == ([1] * 5, 1)
    assert IpcwOutcomes.within(4, wait, cause) is None


def test_the_interval_score_is_the_width_and_a_charge_for_missing():
    assert [interval_score(10, 20, seen, 0.9) for seen in (15, 8, 21)] == pytest.approx([10, 50, 30])


def test_the_quantile_score_of_a_point_forecast_is_its_error_on_the_log_scale():
    assert quantile_score(np.full(7, 19), 9) == pytest.approx(np.log(2))
    assert quantile_score(np.array([0, 9, 9, 9, 9, 9, 9]), 9) == pytest.approx(2 * 0.025 * np.log(10) / 7)
