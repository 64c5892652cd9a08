"""The kernels that take rows to landmarks, beside their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from riskcast.data.clock import Clock
from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.reading import read_rows
from riskcast.data.rows import extremes_by_subject, is_in_order
from riskcast.io.numbers import has_huge
from riskcast.io.table import RecordTable
from riskcast.terms.values import CovariateReader, transform_cells
from tests import books


def test_months_are_counted_as_numpys_calendar_has_them():
    days = np.arange("1600-01-01", "2500-01-01", dtype="datetime64[D]")
    months = days.astype("datetime64[M]")
    day = np.where((days + 1).astype("datetime64[M]") > months, 30, (days - months).astype(int) + 1)
    clock = Clock(riskcast.Spec.model_validate(books.spec(period="month")))
    found = clock.periods(np.zeros(len(days)), days.astype(float) + 0.7)
    assert_allclose(found, months.astype(int) + (day - 1) / 30, atol=1e-9)


@pytest.mark.parametrize(
    ("lag", "window", "summary"), [(0, None, None), (2, None, None), (0, 3, "level"), (1, 4, "trend")]
)
def test_lags_and_windows_of_irregular_rows_with_blanks(lag, window, summary):
    random = np.random.default_rng(0)
    spec = books.spec({"column": "x", "lag": lag, "window": window, "summary": summary})
    spec = riskcast.Spec.model_validate(spec)
    times = [np.sort([-random.random() * 3, *random.uniform(-2, 9, random.integers(12))]) for _ in range(40)]
    histories = [
        [{"t": t, "x": random.normal() if random.random() < 0.6 else None} for t in own.tolist()] for own in times
    ]
    table, landmarks = RecordTable(range(40), histories, spec.columns), random.integers(0, 8, 40)
    rows = read_rows(table, spec, range(40), table.subject, {})
    found = CovariateReader(spec.covariates, spec).read(LandmarkGrid.lay(rows, rows.time, landmarks, np.zeros(40)))["x"]

    expected, carried = [], []
    for history, count in zip(histories, landmarks, strict=True):
        for step in range(count):
            seen = [[row["x"] for row in history if row["t"] <= step - lag - back] for back in range(window or 1)]
            known = [[each for each in cells if each is not None] for cells in seen]
            level = np.mean([each[-1] for each in known if each]) if known[0] else np.nan
            expected.append(known[0][-1] - level if known[0] and summary == "trend" else level)
            carried.append(bool(known[0]) and seen[0][-1] is None)
    assert_allclose(found.values, expected, atol=1e-12)
    assert_array_equal(found.carried, carried)
    assert (found.low, found.high) == (np.nanmin(found.values), np.nanmax(found.values))


def test_each_subjects_extremes_pass_over_blanks():
    values, subject = np.array([3, np.nan, 1, 5, np.nan, 5]), np.array([0, 1, 0, 2, 2, 2])
    low, high, is_steady = extremes_by_subject(values, subject, 3)
    assert_array_equal([low, high], [[1, np.nan, 5], [3, np.nan, 5]])
    assert not is_steady
    assert extremes_by_subject(values[3:], subject[3:] - 2, 1)[2]


def test_rows_are_in_order_exactly_when_sorting_leaves_them_and_none_tie():
    random = np.random.default_rng(0)
    for subject, time in random.integers(3, size=(300, 2, 3)):
        pairs = list(zip(subject, time, strict=True))
        assert is_in_order(subject, time) == (pairs == sorted(set(pairs)))


def test_the_compiled_transforms_equal_numpys_and_name_the_first_covariate_out_of_bounds():
    cells = np.array([[-3, np.nan, 2], [1e-9, np.nan, 7], [-0.5, 0, 1e12]])
    expected, floors = [cells[0].copy(), np.log(cells[1]), np.log1p(cells[2])], np.array([-np.inf, 0, -1])
    assert transform_cells(cells, floors) == -1
    assert_allclose(cells, expected, rtol=1e-15)
    assert transform_cells(np.array([[-1.0], [1], [-1]]), floors) == 2


@pytest.mark.parametrize("cell", [0, np.nan, 1e100, -1.1e100, np.inf])
def test_a_huge_number_is_found_beside_blanks(cell):
    assert has_huge(np.array([np.nan, cell, 1])) == (abs(cell) > 1e100)
