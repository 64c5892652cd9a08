"""A small seeded version of `benchmarks/portfolio_coverage.py`, with limits widened for its few books."""

import pytest

from benchmarks.portfolio_coverage import one_book, over_books
from benchmarks.shocked_books import Factor


def study(factor):
    return over_books([one_book(factor, 0, run, loans=3000, months=36) for run in range(8)]).mean().row(0, named=True)


@pytest.mark.slow
def test_under_a_hidden_factor_the_cycle_restores_coverage():
    found = study(Factor(sd=0.5, persistence=0.8))
    assert found["coverage"] > 0.8 > 0.7 > found["paper_coverage"]
    assert found["economy_coverage"] > found["paper_economy_coverage"]


@pytest.mark.slow
def test_without_a_hidden_factor_the_cycle_widens_intervals_little():
    assert 1 <= study(Factor())["width"] < 1.5
