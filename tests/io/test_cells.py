from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from riskcast.io.column import Column
from riskcast.io.dates import read_dates, show_date
from riskcast.io.ids import read_ids
from riskcast.io.numbers import read_numbers
from tests.books import refused


@pytest.fixture(params=[list, pl.Series])
def column(request):
    """JSON rows and files follow the same rules."""
    return lambda *cells: Column("c", request.param(cells), lambda at: f"row {at + 1}")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12.5%", "3 %", "0"], [0.125, 0.03, 0]),
        (["$1,200.50", "($300)", "-$4", "$ 5"], [1200.5, -300, -4, 5]),
        (["$1,200"], [1200]),
        (["1.200,50", "1.200", "0,5 €"], [1200.5, 1200, 0.5]),
        (["1,200", "2.5"], [1200, 2.5]),
        (["1,200", "0,125"], [1.2, 0.125]),
        (["1.200"], [1.2]),
        (["1 200,5", "1\u00a0000\u202f000"], [1200.5, 1e6]),
        (["1'200.5", "12,34,567", "300-", "−2", "+1E3"], [1200.5, 1234567, -300, -2, 1000]),
        (["TRUE", "false", " 7 ", "NA", ".", None], [1, 0, 7, np.nan, np.nan, np.nan]),
    ],
)
def test_numbers_are_read_as_meant(column, cells, expected):
    assert_allclose(read_numbers(column(*cells)), expected)


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (["1,200", "3"], "ambiguous_number"),
        (["€1.200"], "ambiguous_number"),
        (["1,5", "1.5"], "ambiguous_number"),
        (["12%", "12"], "ambiguous_number"),
        (["1", "1 2"], "not_a_number"),
        (["<0.5"], "not_a_number"),
        (["١٢", "5%"], "not_a_number"),
        (["1.2.3"], "not_a_number"),
        (["$"], "not_a_number"),
        (["inf"], "not_finite"),
        (["1e999"], "not_finite"),
    ],
)
def test_numbers_that_could_be_misread_are_refused(column, cells, code):
    with refused(code, "row"):
        read_numbers(column(*cells))


@pytest.mark.parametrize(
    "cell",
    [
        *(
            "2024-03-31",
            "2024/3/31",
            "31/03/2024",
            "3/31/2024",
            "31.03.2024",
            "3/31/24",
            "20240331",
            "31032024",
            "31MAR2024",
        ),
        *("31-Mar-24", "March 31st, 2024", "Sunday, 31 March 2024", "31MAR2024:00:00:00", "3/31/2024 12:00 AM"),
        *("2024-03-31T00:00:00+09:00", "2024-03-31 00:00:00.000", "2024-03", "202403", "032024", "03/2024"),
        *("Mar-2024", "Mar-24", "2024Q1", "Q1 2024", "2024m3", "2024.03", 202403, 20240331.0),
    ],
)
def test_dates_are_read_as_meant(column, cell):
    assert show_date(read_dates(column(cell), None)[0]) == "2024-03-31"


def test_the_column_or_the_option_settles_day_and_month(column):
    def first(*cells, order=None):
        return show_date(read_dates(column(*cells), order)[0])

    assert first("01/02/2024", "13/02/2024") == "2024-02-01"
    assert first("01/02/2024", "02/13/2024") == "2024-01-02"
    assert first("01/02/2024", order="month_first") == "2024-01-02"
    assert first("01/02/24", order="year_first") == "2001-02-24"
    assert first("05/05/2024") == "2024-05-05"
    with refused("ambiguous_date", "'01/02/2024'", "data.date_order"):
        first("01/02/2024", "01/03/2024", None)
    with refused("not_a_date", "'02/13/2024' at row 3"):
        first("13/02/2024", "14/02/2024", "02/13/2024")


@pytest.mark.parametrize(
    "cell", ["2023-02-29", "45382", "9999-12-31", "soon", "12", "2024-13", "2024.1", "2024-03-31 25:00"]
)
def test_what_is_not_a_date_is_refused(column, cell):
    with refused("not_a_date", cell):
        read_dates(column(cell), None)


@pytest.mark.parametrize("step", ["1mo", "11d"])
def test_a_two_digit_year_comes_last_only_where_the_days_show_it(column, step):
    days = pl.date_range(date(2017, 5, 31), date(2023, 6, 30), step, eager=True)
    assert_allclose(read_dates(column(*days.dt.strftime("%d/%m/%y")), None), days.to_physical())
    for spelling in ("%y-%m-%d", "%y/%m/%d"):
        with refused("ambiguous_date", '"year_first"'):
            read_dates(column(*days.dt.strftime(spelling)), None)
        assert_allclose(read_dates(column(*days.dt.strftime(spelling)), "year_first"), days.to_physical())


def test_a_json_number_is_never_read_by_the_marks_of_the_text_around_it():
    def read(*cells):
        return read_numbers(Column("c", list(cells), str)).tolist()

    assert read(1.234, "0,5", "1.200", 7, True) == [1.234, 0.5, 1200, 7, 1]
    with refused("ambiguous_number", "'1,200'"):
        read(2.5, "1,200")


@given(st.lists(st.sampled_from(["a", "b", "", None]), max_size=12))
def test_distinct_cells_are_found_alike_in_a_list_and_in_a_series(cells):
    found, index = Column("c", pl.Series("^c$", cells, dtype=pl.String), str).distinct()
    assert (found, [found[at] for at in index]) == (list(dict.fromkeys(cells)), cells)
    assert Column("c", cells, str).distinct()[1].tolist() == index.tolist()


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (pl.Series(["1", "1,23457E+11"]), "rounded_id"),
        (pl.Series([1, 2**24 + 2], dtype=pl.Float32), "rounded_id"),
        (pl.Series(["1", "NULL"]), "blank_id"),
    ],
)
def test_ids_that_could_merge_two_subjects_are_refused(cells, code):
    with refused(code, "at 1."):
        read_ids(Column("c", cells, str))
    assert read_ids(Column("c", ["1e+05", "NA", "12E45", " NA"], str))[0] == ["1e+05", "NA", "12E45"]
