"""However a book's times are written, it gives the same model, or says why it cannot."""

from datetime import date
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from riskcast.data.clock import Clock, without_noise
from riskcast.data.survival_data import SurvivalData
from riskcast.data.time_checks import time_notices
from riskcast.data.time_placeholders import likely_cause
from riskcast.io.column import Column
from riskcast.io.dates import read_dates, show_date
from riskcast.onboarding.profiles import read_profiles
from tests import books
from tests.books import codes, refused

TAPE = books.tape(books.start_stop(subjects=120))
DATED = books.month_ends(TAPE)
MONTHS = pl.date_range(date(2014, 8, 1), date(2016, 9, 1), "1mo", eager=True)
DAYS = MONTHS.dt.month_end().to_physical().to_numpy()


def column(cells, name="c"):
    return Column(name, cells, lambda at: f"row {at + 1}")


def shown(cells, order=None, epoch=None):
    return [show_date(day) for day in read_dates(column(cells), order, epoch)]


def clock(**fields):
    return Clock(riskcast.Spec.model_validate(books.spec(**fields)))


def notices(frame, **fields):
    spec = riskcast.Spec.model_validate(books.spec(**fields))
    return list(time_notices(SurvivalData.read(frame, spec).histories))


@pytest.mark.parametrize(
    ("epoch", "number"),
    [
        *(("excel", 45382), ("excel", "45382"), ("excel_1904", 43920), ("sas", 23466), ("stata", 23466.0)),
        *(("r", 19813), ("unix", 1711843200), ("unix", 1711843200000), ("sas", 2027462400), ("stata", 2027462400000)),
    ],
)
def test_serial_dates_are_read_beside_real_ones_once_the_epoch_is_named(epoch, number):
    assert shown([number, "2024-03-31", 20240331, "202403"], epoch=epoch) == ["2024-03-31"] * 4
    with refused("not_a_date", "`data.epoch`"):
        shown([number])


def test_excels_leap_day_and_doubtful_units():
    assert shown([1, 59, 61, "2024", 45382.75], epoch="excel") == [
        *("1900-01-01", "1900-02-28", "1900-03-01", "1905-07-16", "2024-03-31T18:00:00")
    ]
    assert shown([-86400, 1711843200, 1711929600], epoch="unix")[0] == "1969-12-31"
    for epoch, cells in [
        ("excel", [60]),
        ("excel", [0]),
        ("unix", [50_000_000]),
        ("stata", [2027462400]),
        ("unix", [19813, 1711843200, 1711929600]),
        ("unix", [1711843200, 1711843200000, 1711929600000]),
    ]:
        with refused("not_a_date", "`data.epoch`"):
            shown(cells, epoch=epoch)


def test_a_model_of_serial_dates_scores_as_one_of_dates():
    serial = DATED.with_columns(due=date(2025, 1, 31)).with_columns(pl.col("t", "due").to_physical() + 25569)
    plain = riskcast.fit(DATED, books.spec("x", period="month")).score(
        DATED.with_columns(due=date(2025, 1, 31)), landmark="2024-03-31", maturity="due"
    )
    model = riskcast.fit(serial, books.spec("x", period="month", epoch="excel"))
    for landmark in (45382, "2024-03-31"):
        assert_allclose(books.curves(model.score(serial, landmark=landmark, maturity="due")), books.curves(plain))
    assert notices(serial, period="month", epoch="excel") == []
    assert codes(notices(TAPE.with_columns(pl.col("t") + 700), period="month", epoch="stata")) == ["serial_dates"]
    profiles = read_profiles(serial.with_columns(balance=pl.int_range(pl.len()) * 50 + 20_000), None, "excel")
    assert [name for name, each in profiles.items() if each.kind == "date"] == ["t", "due"]


@pytest.mark.parametrize("serial", [pl.col("t").to_physical() + 25569, pl.col("t").dt.epoch("s")])
def test_serial_dates_read_as_numbers_are_warned_of(serial):
    (notice,) = notices(DATED.with_columns(serial))
    assert (notice.code, "2023-11-30" in notice.detail) == ("serial_dates", True)
    assert notices(TAPE.with_columns(pl.col("t") * 30 + 20_000), period=30) == []


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%m%Y", "%d%m%Y", "%m%d%Y", "%Y.%m", "%m.%Y", "%y%m"])
@pytest.mark.parametrize("kind", [pl.String, pl.Float64])
def test_packed_dates_are_refused_as_numbers_and_read_as_months(form, kind):
    cells = MONTHS.dt.month_end().dt.strftime(form).extend_constant(None, 1).cast(kind)
    for given in (cells, cells.fill_null(pl.Series([0]).cast(kind).item())):
        with refused("dates_as_numbers", '"month"'):
            clock().read(column(given))
    order = "year_first" if form == "%y%m" else None
    assert_array_equal(read_dates(column(cells), order), [*DAYS, np.nan])
    profile = read_profiles(pl.DataFrame({"t": cells}), None)["t"]
    assert_array_equal(profile.values, [*DAYS, np.nan])
    # What the draft writes lets each row be read on its own.
    if "." not in form:
        order = profile.shown_order or profile.guessed_order
        assert [read_dates(column([cell]), order)[0] for cell in cells[:-1]] == DAYS.tolist()


@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%m%d%y"])
def test_six_digits_with_a_day_are_neither_counts_nor_months(form):
    cells = MONTHS.dt.offset_by("5y").dt.strftime(form).cast(pl.Int64)
    with refused("dates_as_numbers"):
        clock().read(column(cells))
    with pytest.raises(riskcast.InputError, match="Write"):
        read_dates(column(cells), None)


def test_packed_quarters_and_numbers_that_alone_could_be_something_else():
    quarters = [20143, 20144, 20151, 20152, 20153]
    for cells in (quarters, [each / 10 for each in quarters]):
        assert shown(cells)[1:3] == ["2014-12-31", "2015-03-31"]
        with refused("dates_as_numbers"):
            clock().read(column(pl.Series(cells)))
    assert shown([1022015, 13022015]) == ["2015-02-01", "2015-02-13"]
    assert shown([32015, 42015]) == ["2015-03-31", "2015-04-30"]
    with refused("not_a_date", "`data.epoch`", '"month_first"'):
        shown([42015])
    with refused("ambiguous_date", "YYMM"):
        shown([2003, 2004], "year_first")


@pytest.mark.parametrize(
    "numbers",
    [range(2000), range(2001, 2013), range(20140, 20200), [12000, 22000, 32000], [1, 2, 4, 8, 12, 104, 208, 312, 401]],
)
def test_counts_and_years_are_not_packed_dates(numbers):
    assert clock().read(column(pl.Series(numbers))).tolist() == list(numbers)


@pytest.mark.parametrize(
    ("form", "order", "other"),
    [
        ("%m/%d/%Y", "month_first", "day_first"),
        ("%d.%m.%Y", "day_first", "month_first"),
        ("%m/%d/%y", "month_first", "day_first"),
    ],
)
def test_monthly_spacing_settles_day_and_month(form, order, other):
    assert_array_equal(read_dates(column(MONTHS.dt.strftime(form)), None), MONTHS.to_physical())
    book = DATED.with_columns(pl.col("t").dt.month_start().dt.strftime(form))
    profile = read_profiles(book, None)["t"]
    assert (profile.shown_order, profile.guessed_order) == (order, None)
    assert notices(book, period="month", date_order=order) == []
    for period in ("day", "month"):
        (notice,) = notices(book, period=period, date_order=other)
        assert (notice.code, f'"{order}"' in notice.detail) == ("swapped_date_order", True)


def test_a_few_days_of_one_year_stay_open():
    with refused("ambiguous_date", '"day_first" (2024-01-02)', '"month_first" (2024-02-01)'):
        shown(["01/01/2024", "02/01/2024", "03/01/2024"])


def subjects(dated):
    random = np.random.default_rng(0)
    opened, length = random.integers(0, 60, 200), random.integers(1, 200, 200)
    frame = pl.DataFrame(
        {"id": range(200), "opened": opened, "stop": opened + length, "status": ["default", "current"] * 100}
    )
    return frame.with_columns((pl.col("opened", "stop") * 10 + 16_000).cast(pl.Date)) if dated else frame


ONE_ROW = {"time": None, "end_time": "stop", "origin": "opened"}


@pytest.mark.parametrize("count", [3, 150])
@pytest.mark.parametrize(
    ("name", "code"),
    [
        *(("stop", date(2049, 12, 31)), ("opened", date(1900, 1, 1)), ("opened", date(1899, 12, 30))),
        *(("opened", date(1970, 1, 1)), ("stop", 999), ("stop", 9999), ("stop", 99999999), ("opened", -9)),
    ],
)
def test_a_placeholder_is_named_however_common(name, code, count):
    period = "month" if isinstance(code, date) else 1
    clean = subjects(period == "month")
    assert notices(clean, period=period, **ONE_ROW) == []
    frame = clean.with_columns(pl.when(pl.col("id") < count).then(code).otherwise(name).alias(name))
    (notice,) = notices(frame, period=period, **ONE_ROW)
    assert notice.code == "placeholder_time"
    assert f"'{code}' in {count} rows" in notice.detail
    assert "`data.missing_times`" in notice.detail
    times = clock(period=period, missing_times=[str(code)]).read(column(frame[name]))
    assert_array_equal(np.isnan(times), np.arange(200) < count)


@pytest.mark.parametrize("end", [96, 1000, 1825, date(2024, 12, 31)])
def test_a_common_end_of_study_and_a_common_origin_are_no_placeholders(end):
    frame, start = subjects(dated := isinstance(end, date)), date(2013, 1, 1) if dated else 0
    early = pl.col("stop") if dated else pl.col("stop") % 14 + 1
    frame = frame.with_columns(opened=start, stop=pl.when(status="current").then(end).otherwise(early))
    assert notices(frame, period="month" if dated else 1, **ONE_ROW) == []


@pytest.mark.parametrize(
    ("cell", "code"),
    [
        *(("12/31/9999", "9999-12-31"), ("9999-12-31 23:59:59", "9999-12-31"), (date(1, 1, 1), "0001-01-01")),
        *((date(9999, 12, 31), "9999-12-31"), ("99999999", 99999999), ("00000000", 0), ("Open", "open")),
    ],
)
@pytest.mark.parametrize("kind", [list, pl.Series])
def test_missing_times_are_blank_in_any_spelling(cell, code, kind):
    real = date(2024, 3, 31)
    cells = kind([cell, real if isinstance(cell, date) else str(real), cell])
    with refused("not_a_date", "in 2 cells", "`data.missing_times`"):
        clock(period="month").read(column(cells))
    assert_array_equal(clock(period="month", missing_times=[code]).read(column(cells)), [np.nan, 19813, np.nan])


def test_open_subjects_that_end_at_zero_are_named_and_outcomes_at_zero_are_not():
    for status, expected in (("current", ["placeholder_time"]), ("default", [])):
        frame = subjects(False).with_columns(stop=pl.when(status=status).then(0).otherwise("stop"))
        assert codes(notices(frame, time=None, end_time="stop")) == expected


def test_an_end_of_zero_may_be_missing_while_rows_start_at_zero():
    reader = clock(end_time="stop", missing_times=[0])
    assert [np.isnan(reader.read(column([0], name))[0]) for name in ("t", "landmark", "stop")] == [False, False, True]
    assert "'-1' in 50 rows" in likely_cause(reader, column(pl.Series([-1] * 50 + list(range(1, 90)))))


def test_two_digit_years_that_land_a_century_off():
    with refused("ambiguous_date", "'12/31/68'", "four digits"):
        shown(["12/31/68", "01/15/69", "03/20/72"])
    assert shown(["12/31/75", "01/15/99", "03/20/24"]) == ["1975-12-31", "1999-01-15", "2024-03-20"]
    assert notices(DATED.with_columns(born=pl.lit("05/23/85")), period="month", origin="born") == []
    sixties = books.month_ends(TAPE, start=(1963, 1)).with_columns(pl.col("t").dt.strftime("%d/%m/%y"))
    assert codes(notices(sixties, period="month")) == ["wrong_century"]
    matures = books.spec({"kind": "time_to_maturity", "column": "due"}, period="month")
    book = SurvivalData.read(DATED.with_columns(due=pl.lit("05/23/71")), riskcast.Spec.model_validate(matures))
    assert codes(time_notices(book.histories)) == ["wrong_century"]


@pytest.mark.parametrize(("start", "parts"), [(0, 10), (2020, 12), (2020, 52), (0, 365)])
def test_noisy_times_are_the_fractions_that_they_stand_for(start, parts):
    k = np.arange(1, 400)
    exact = np.array([float(start + Fraction(int(each), parts)) for each in k])
    single, step = exact.astype("f4"), 1 / parts
    for noisy in (start + k * step, start + np.cumsum(k * 0 + step), single, single.astype(str), exact.round(6)):
        assert_array_equal(without_noise(noisy.astype(float), 1 / parts), exact)
    measured = np.random.default_rng(0).uniform(0, 50, 1000)
    assert_allclose(without_noise(measured, 1 / parts), measured, rtol=0, atol=2e-10)


WRITINGS = {
    "product": (lambda k: k * 0.1, 0.1, lambda k: k / 10),
    "single": (lambda k: (k / 10).astype("f4"), 0.1, lambda k: k / 10),
    "years": (lambda k: (2020 + k / 12).astype("f4"), 0.08333333, lambda k: 2020 + k / 12),
    "rounded": (lambda k: (2020 + k / 12).round(4), 1 / 12, lambda k: 2020 + k / 12),
}


@pytest.mark.parametrize("writing", WRITINGS)
@pytest.mark.slow
def test_noise_in_times_changes_no_score_portfolio_or_backtest(writing):
    def answers(write, period, landmark):
        tape = TAPE.with_columns(t=write(TAPE["t"].to_numpy()), due=write(TAPE["t"].to_numpy() * 0 + 9))
        tables = {"macro": pl.DataFrame({"when": write(np.arange(20)), "rate": np.sin(np.arange(20))})}
        spec = books.spec("x", "rate", period=period, clock="calendar")
        spec["joins"] = [{"dataset": "macro", "time": "when", "columns": ["rate"]}]
        model = riskcast.fit(tape, spec, tables=tables)
        for k in (3, 5, 7):
            asked = {"landmark": landmark(k), "tables": tables, "maturity": "due"}
            yield books.curves(model.score(tape, at_risk_only=True, **asked))
            yield model.portfolio(tape, **asked).to_frame().select(pl.selectors.float()).to_numpy()
        trials = riskcast.backtest(tape, spec, tables=tables, landmarks=[landmark(6), landmark(7)]).to_frame()
        yield trials.select(pl.selectors.numeric() - pl.selectors.matches("landmark")).to_numpy()

    for got, right in zip(answers(*WRITINGS[writing]), answers(lambda k: k, 1, int), strict=True):
        assert_allclose(got, right, rtol=1e-6)


@pytest.mark.parametrize("writing", WRITINGS)
def test_a_draft_finds_the_period_through_the_noise(writing):
    write, period, _ = WRITINGS[writing]
    draft = riskcast.suggest(TAPE.with_columns(t=write(TAPE["t"].to_numpy())), time="t", event=["default"])
    assert draft.spec["period"] == pytest.approx(period, rel=1e-7)


def test_the_joint_model_scores_noisy_times_as_whole_ones():
    def scores(tape, period, landmark):
        model = riskcast.fit(
            tape, books.spec({"column": "flag", "process": "constant"}, period=period) | {"method": "joint"}
        )
        return books.curves(model.score(tape, landmark=landmark, at_risk_only=True))

    assert_allclose(scores(TAPE.with_columns(pl.col("t") * 0.1), 0.1, 0.7), scores(TAPE, 1, 7), rtol=1e-6)
