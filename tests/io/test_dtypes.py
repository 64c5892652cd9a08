import io
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from riskcast.io.dates import read_dates, show_date
from riskcast.io.files import read_file
from riskcast.io.frames import to_frame
from riskcast.io.ids import read_ids
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable
from tests.books import refused

DAYS = [date(2024, 1, 31), None, date(2024, 2, 29)]
STAMPS = pd.Series(pd.to_datetime(["2024-01-31 23:00", None, "2024-02-29 00:00"]))
DECIMALS = [Decimal("0.70"), None, Decimal("1.2E+3")]


def cells(data):
    frame = data if isinstance(data, pl.DataFrame) else pd.DataFrame({"a": data})
    return FrameTable(to_frame(frame, ["a"])[0], ["a"], "").column("a", np.arange(len(frame)))


def days(column):
    return [None if np.isnan(day) else show_date(day) for day in read_dates(column, None)]


def parquet(frame):
    frame.write_parquet(buffer := io.BytesIO())
    return read_file(buffer.getvalue())[0]


@pytest.mark.parametrize(
    "series",
    [
        *(pd.Series([0.7, None, 1200], dtype=kind) for kind in ("float16", "float32", "Float32", "Float64", object)),
        pd.Series([0.7, None, 1200], dtype="category"),
        pd.Series([0.7, None, 1200], dtype="Sparse[float]"),
        pd.Series(["0.7", None, "1200"], dtype="string"),
        pd.Series([b"0.7", None, b"1200"]),
        pd.Series(DECIMALS),
        pl.DataFrame({"a": [0.7, None, 1200]}, schema={"a": pl.Float32}),
        parquet(pl.DataFrame({"a": [0.7, None, 1200]}, schema={"a": pl.Float32})),
    ],
)
def test_every_type_of_number_reads_as_the_decimal_that_it_shows(series):
    np.testing.assert_array_equal(read_numbers(cells(series)), [0.7, np.nan, 1200])


@pytest.mark.parametrize("kind", ["boolean", object, "category"])
def test_truths_with_blanks_are_numbers(kind):
    np.testing.assert_array_equal(read_numbers(cells(pd.Series([True, None, False], dtype=kind))), [1, np.nan, 0])


@pytest.mark.parametrize(
    "series",
    [
        STAMPS,
        STAMPS.dt.tz_localize("Asia/Tokyo"),
        STAMPS.dt.tz_localize("Asia/Tokyo").astype(object),
        STAMPS.astype("category"),
        STAMPS.astype("Sparse[datetime64[ns]]"),
    ],
)
def test_every_type_of_time_reads_as_on_the_wall_clock(series):
    assert days(cells(series)) == ["2024-01-31T23:00:00", None, "2024-02-29"]


@pytest.mark.parametrize("frequency", ["M", "2M", "Q-DEC", "Q-MAR", "Q-JAN", "Y-DEC", "Y-JUN", "W", "D"])
@pytest.mark.parametrize("kind", [None, object, "category"])
def test_a_period_is_its_own_last_day(frequency, kind):
    periods = pd.Series(pd.period_range("2023-11", periods=5, freq=frequency))
    assert days(cells(periods.astype(kind) if kind else periods)) == [str(each.end_time.date()) for each in periods]


@pytest.mark.parametrize("frequency", ["M", "Q-DEC", "Q-MAR", "Y-DEC", "Y-JUN", "D"])
def test_periods_in_parquet_are_not_their_counts_from_1970(frequency):
    periods = pd.period_range("1969-11", periods=5, freq=frequency)
    kind = pl.Extension("pandas.period", pl.Int64, f'{{"freq": "{frequency}"}}')
    stored = parquet(pl.DataFrame({"a": pl.Series(periods.asi8).ext.to(kind)}))
    assert days(cells(stored)) == [str(each.end_time.date()) for each in periods]


@pytest.mark.parametrize("kind", ["Int64", "UInt64", object, "category"])
def test_long_ids_keep_their_digits(kind):
    assert read_ids(cells(pd.Series([2**60 + 1, 2**60 + 2], dtype=kind)))[0] == [str(2**60 + 1), str(2**60 + 2)]


def test_ids_that_a_short_float_has_rounded_are_refused():
    with refused("rounded_id"):
        read_ids(cells(pd.Series([1, 123456789], dtype="float32")))


@pytest.mark.parametrize("kind", [None, object, "category"])
def test_durations_are_refused_as_durations(kind):
    spans = pd.Series(pd.to_timedelta([1, None, 3], unit="D"))
    with refused("unusable_column", "uration"):
        cells(spans.astype(kind) if kind else spans)


def test_intervals_are_levels_and_not_numbers():
    bands = cells(pd.cut(pd.Series([1, 7]), [0, 5, 10]))
    assert bands.distinct()[0] == ["(0, 5]", "(5, 10]"]
    with refused("not_a_number"):
        read_numbers(bands)


def test_arrow_columns_read_as_their_plain_twins():
    pa = pytest.importorskip("pyarrow")

    def arrow(values, kind=None, encoded=False):
        array = pa.array(values, kind)
        return cells(pd.Series(pd.arrays.ArrowExtensionArray(array.dictionary_encode() if encoded else array)))

    for encoded in (False, True):
        for kind in (pa.date32(), pa.date64()):
            assert days(arrow(DAYS, kind, encoded)) == ["2024-01-31", None, "2024-02-29"]
        for zone, hour in ((None, "03:00"), ("Asia/Tokyo", "12:00"), ("+05:30", "08:30")):
            stamps = arrow([datetime.fromisoformat("2024-01-31T03:00"), None], pa.timestamp("s", zone), encoded)
            assert days(stamps) == [f"2024-01-31T{hour}:00", None]
        for values, kind in (
            (DECIMALS, pa.decimal128(10, 2)),
            (DECIMALS, pa.decimal256(50, 2)),
            ([0.7, None, 1200], pa.float32()),
            (["0.7", None, "1200"], pa.large_string()),
        ):
            np.testing.assert_array_equal(read_numbers(arrow(values, kind, encoded)), [0.7, np.nan, 1200])
        assert arrow([2**60 + 1, None], None, encoded).distinct()[0] == [2**60 + 1, None]
        assert arrow([True, None], None, encoded).distinct()[0] == [True, None]
    assert np.isnan(read_numbers(arrow([None, None]))).all()
    assert arrow(["a", None], pa.string_view()).distinct()[0] == ["a", None]
    with refused("unusable_column", "uration"):
        arrow([1, None], pa.duration("s"))


def test_valid_parquet_that_cannot_be_read_is_not_called_damaged():
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = pa.table({"a": [Decimal("1.5")], "b": [1]})
    pq.write_table(table, buffer := io.BytesIO(), use_dictionary=False, column_encoding={"a": "BYTE_STREAM_SPLIT"})
    with refused("unreadable_file", "default encodings"):
        read_file(buffer.getvalue())
