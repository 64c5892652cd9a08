"""The library as a notebook meets it: frames in, files out."""

import io
import json
import zipfile
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from riskcast import examples
from tests import books
from tests.books import refused

LOANS = examples.synthetic_loans(400)
MODEL = riskcast.fit(LOANS, examples.loan_spec())


def as_pandas():
    return pd.read_csv(io.StringIO(LOANS.write_csv()))


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"vehicle": "category", "status": "category", "credit_score": object}),
        lambda frame: frame.astype({"report_date": "datetime64[ns]"}).set_index(["loan_id", "report_date"]),
        lambda frame: frame.assign(report_date=pd.to_datetime(frame.report_date).dt.tz_localize("Asia/Tokyo")),
        lambda frame: frame.assign(report_date=pd.to_datetime(frame.report_date).dt.to_period("M")),
        lambda frame: frame.assign(opened=pd.to_datetime(frame.opened).dt.date, notes=[{}] * len(frame)),
    ],
)
@pytest.mark.slow
def test_a_pandas_frame_gives_the_polars_frames_fit(change):
    assert_allclose(books.estimates(riskcast.fit(change(as_pandas()), MODEL.spec)), books.estimates(MODEL))


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64", "object"])
def test_pandas_blanks_are_blanks(dtype):
    frame = as_pandas()
    frame["credit_score"] = frame.credit_score.where(frame.loan_id != "SYN000000").astype(dtype)
    assert books.codes(MODEL.score(frame.drop(columns="status")).subject_warnings[0])[0] == "filled"


def test_a_saved_model_scores_exactly_the_same(tmp_path):
    MODEL.save(tmp_path / "loans.riskcast")
    loaded = riskcast.load(tmp_path / "loans.riskcast")
    assert (loaded.spec, loaded.diagnostics, loaded.warnings) == (MODEL.spec, MODEL.diagnostics, MODEL.warnings)
    assert_array_equal(books.curves(loaded.score(LOANS)), books.curves(MODEL.score(LOANS)))
    assert loaded.to_bytes() == MODEL.to_bytes()


def test_a_damaged_or_newer_model_is_refused():
    content = MODEL.to_bytes()
    for damaged in (b"", content[:-100], content[:-5000] + b"\0" * 100 + content[-4900:]):
        with refused("unreadable_model", "damaged"):
            riskcast.load(damaged)
    newer = io.BytesIO()
    with zipfile.ZipFile(newer, "w") as archive:
        archive.writestr("model.json", json.dumps({"format_version": 99}))
    with refused("unreadable_model", "Upgrade"):
        riskcast.load(newer.getvalue())


def test_options_take_dates_and_numpy_values():
    plain = MODEL.score(LOANS, landmark="2023-06-30", horizons=[1, 2], at_risk_only=True)
    for landmark in (date(2023, 6, 30), pd.Timestamp("2023-06-30"), np.datetime64("2023-06-30", "ns"), 202306):
        scores = MODEL.score(LOANS, landmark=landmark, horizons=np.arange(1, 3), at_risk_only=True)
        assert scores.to_frame().equals(plain.to_frame())


def test_what_is_not_data_is_refused():
    with refused("unusable_data", "dict"):
        riskcast.fit({"id": [1]}, MODEL.spec)
    with refused("no_rows"):
        MODEL.score(LOANS.clear())
    with refused("invalid_request", "`level`"):
        MODEL.score(LOANS, level=95)
    with refused("unusable_column", "'balance'"):
        MODEL.score(LOANS.with_columns(pl.concat_list("balance")))


def test_the_synthetic_book_depends_only_on_its_seed():
    assert examples.synthetic_loans(400).equals(LOANS)
    assert not examples.synthetic_loans(400, seed=1).equals(LOANS)


def test_a_frames_closed_subjects_are_left_out_and_counted():
    scores, last = MODEL.score(LOANS), LOANS.group_by("loan_id", maintain_order=True).last()
    assert scores.ids == last.filter(status="Current")["loan_id"].to_list()
    assert f"Left out {last.height - len(scores.ids)} subjects" in scores.warnings[0].detail


@pytest.mark.parametrize("column", ["loan_id", "opened", "balance"])
def test_a_date_that_no_calendar_has_is_refused(column):
    for endless in (pl.lit(2**31 - 1).cast(pl.Date), pl.lit(2**62).cast(pl.Datetime("us"))):
        with refused("not_a_date", column, "row 1"):
            MODEL.score(LOANS.with_columns(endless.alias(column)))
