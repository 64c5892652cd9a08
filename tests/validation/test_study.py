"""A small seeded version of `benchmarks/portfolio_coverage.py`, with limits widened for its few books."""

import polars as pl
import pytest

from benchmarks.portfolio_coverage import measures, one_book


def study(factor):
    return measures(pl.concat(one_book(factor, run, loans=2500, months=42, every=6) for run in range(5))).mean()


@pytest.mark.slow
def test_under_a_hidden_factor_the_shock_restores_coverage():
    found = study((0.5, 0.8))
    assert found["coverage"].item() > 0.8 > 0.7 > found["coverage_alone"].item()


@pytest.mark.slow
def test_without_a_hidden_factor_the_shock_widens_intervals_little():
    assert 1 <= study((0, 0))["width"].item() < 1.5
