"""Codes for "unknown" are found by their values, and honest columns are left alone."""

import numpy as np
import pytest

from riskcast.data.placeholders import find_placeholders

RANDOM, SIZE = np.random.default_rng(0), 2000
SCORE = RANDOM.normal(700, 60, SIZE).clip(300, 850).round()
RATIO = RANDOM.uniform(1, 65, SIZE).round()
MONTHS = RANDOM.geometric(0.05, SIZE) - 1.0
BALANCE = RANDOM.lognormal(8, 1.5, SIZE).round(2)


@pytest.mark.parametrize("share", [0, 0.05, 0.9])
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (SCORE, [9999]),
        (SCORE, [999]),
        (SCORE, [0]),
        (SCORE, [-9, 9998, 9999]),
        (RATIO, [999]),
        (RATIO, [99]),
        (RATIO / 10, [99.99]),
        (MONTHS, [-9, -8, -7]),
        (BALANCE, [-999]),
        (RATIO / 100, [-1]),
        (RATIO % 2, [9]),
    ],
)
def test_codes_are_found_however_common_they_are(values, codes, share):
    coded = np.append(values, np.resize(codes, max(len(codes), int(SIZE * share / (1 - share)))))
    assert find_placeholders(coded) == codes


@pytest.mark.parametrize(
    "values",
    [
        SCORE,
        RATIO % 2,
        RATIO % 5 + 1,
        RATIO % 7 - 3,
        MONTHS,
        BALANCE,
        BALANCE * (RATIO > 40),
        np.log1p(BALANCE) * (RATIO > 40),
        RANDOM.poisson(0.3, SIZE) * 1.0,
        np.resize([36.0, 60, 360], SIZE),
        np.minimum(BALANCE.round(), 9999),
        np.minimum(MONTHS + 50, 99),
        RANDOM.pareto(1, SIZE).round(),
        RANDOM.normal(0, 5, SIZE).round(),
        np.full(5, np.nan),
        np.empty(0),
    ],
)
def test_honest_columns_have_none(values):
    assert find_placeholders(values) == []


def test_a_code_is_found_among_the_values_in_single_precision_and_once_in_a_long_column():
    assert find_placeholders(np.append(BALANCE, [9999] * 100)) == [9999]
    assert find_placeholders(np.append(RATIO / 10, np.float32(99.99))) == [np.float32(99.99)]
    assert find_placeholders(np.insert(np.tile(RATIO, 100), 1, 999)) == [999]
