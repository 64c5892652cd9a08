"""Inputs that trip up survival software, each sent over HTTP and held to its right result."""

import gzip
import io
import json
import math
from itertools import count

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests import api, books
from tests.api import assert_problem

SPANS = books.start_stop(subjects=80).with_columns(
    pl.col("x").round(2), pl.col("grade").replace({"C": "Café"}), amount=1000.5 + 250 * pl.col("t") + pl.col("flag")
)
TAPE = books.tape(SPANS)
OPEN = TAPE.filter(pl.col("status").last().over("id") == "current")["id"].unique(maintain_order=True).to_list()
GRADE = {"column": "grade", "kind": "category"}
TERMS = ("x", {"column": "amount", "transform": "log"}, GRADE)
ROW = {"t": 0, "x": 0.5, "amount": 1500, "grade": "A"}
_names = (f"m{number}" for number in count())


def spec(*covariates, **fields):
    return books.spec(*(covariates or TERMS), options={"shock": "none"}, **fields)


class Service:
    """One server for the whole file. Each fit has a dataset and a model of its own; `clean` is that of TAPE."""

    def __init__(self, client):
        self.client = client
        self.clean = self.fit(TAPE)

    def refit(self, data, spec, *appended):
        name = next(_names)
        for at, part in enumerate((data, *appended)):
            assert self.client.upload(part, name, mode="append" if at else "replace").status_code == 201
        return name, self.client.refit(spec | {"dataset": name}, name)

    def fit(self, data, fields=None, *appended):
        name, job = self.refit(data, fields or spec(), *appended)
        assert job["error"] is None
        return self.client.ok("GET", f"/v1/models/{name}/snapshots/1")

    def refuses(self, data, fields, code, *phrases):
        name, job = self.refit(data, fields)
        assert (job["state"], job["error"]["code"]) == ("failed", code), job["error"]
        assert [phrase for phrase in phrases if phrase not in job["error"]["detail"]] == []
        assert self.client.ok("GET", f"/v1/models/{name}/snapshots")["total"] == 0

    def ask(self, subjects, snapshot=None, **fields):
        return self.client.score((snapshot or self.clean)["model"], subjects=subjects, **fields)

    def score(self, history, snapshot=None, landmark=None, **fields):
        response = self.ask(books.one(history, landmark=landmark), snapshot, **fields)
        assert response.status_code == 200, response.text
        return response.json()["subjects"][0]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with api.in_thread(f"sqlite:///{tmp_path_factory.mktemp('awkward') / 'test.db'}") as client:
        yield Service(client)


def risk(subject):
    return np.array(list(subject["event_probability"].values()))


def warned(answer, code):
    return " ".join(each["detail"] for each in answer["warnings"] if each["code"] == code)


def counts(snapshot):
    return snapshot["diagnostics"]["data"]


def effects(snapshot):
    return pl.DataFrame(snapshot["coefficients"])["cause", "step", "term", "estimate", "std_error"]


def assert_same_fit(found, expected):
    found, expected = effects(found), effects(expected)
    assert found["term"].equals(expected["term"])
    assert_allclose(found["estimate", "std_error"], expected["estimate", "std_error"], rtol=1e-6, atol=1e-9)


def plus(frame, *rows):
    """With more rows, whose other cells are those of ROW."""
    extra = pl.DataFrame([ROW | {"id": "new", "status": "current"} | row for row in rows])
    return pl.concat([frame, extra], how="diagonal_relaxed")


def test_scores_do_not_depend_on_row_order_batch_or_horizons(service):
    fields = spec("x", {"name": "trend", "column": "x", "summary": "trend", "window": 3}, horizon=4)
    model = service.fit(TAPE, fields)
    assert_same_fit(service.fit(TAPE.sample(fraction=1, shuffle=True, seed=0), fields), model)
    history = [{"t": t, "x": x} for t, x in enumerate([0.1, -1.0, 0.7, 1.2])]
    alone = risk(service.score(history, model, horizons=[1, 2, 3, 4]))
    assert_allclose(risk(service.score([history[at] for at in (2, 0, 3, 1)], model)), alone, rtol=1e-12)
    assert_allclose(risk(service.score(history, model, horizons=[2, 4])), alone[:, [1, 3]], rtol=1e-12)
    batch = [{"id": "b", "history": history[:2]}, *books.one(history), {"id": "c", "history": history[3:]}]
    assert_allclose(risk(service.ask(batch, model).json()["subjects"][1]), alone, rtol=1e-12)


def test_an_event_exactly_at_the_horizon_is_inside_the_window(service):
    # 0.1 * 3 is just past 0.3, as floats. A quarter default then, and the others go on.
    rows = [{"id": at, "stop": 0.1 * 3 if at < 20 else 0.5, "x": int(at < 30)} for at in range(80)]
    book = pl.DataFrame(rows).with_columns(
        status=pl.when(stop=0.5).then(pl.lit("current")).otherwise(pl.lit("default"))
    )
    fields = spec("x", exits=0, period=0.3, horizon=1, time=None, end_time="stop")
    plain = service.fit(book.with_columns(pl.col("stop").replace(0.5, 0.3)), fields | {"covariates": []})
    assert risk(service.score({"x": 0}, plain))[0, 0] == pytest.approx(20 / 80)

    name = service.fit(book, fields)["model"]
    job = service.client.ok("POST", f"/v1/models/{name}/backtests", json={"landmarks": [0], "folds": 2})
    service.client.work()
    report = service.client.job(job)["result"]["backtest"]
    summary, trials = report["horizons"][0], pl.DataFrame(report["trials"])
    assert summary["events"] == trials["events"].sum() == 20
    assert trials["observed"].sum() == pytest.approx(20)
    assert sum(group["observed"] * group["subjects"] for group in summary["calibration"]) == pytest.approx(20)
    # Every default has x = 1, and so do 10 of the 60 others, which tie with them.
    assert summary["auc"] == pytest.approx(1 - 10 / 60 / 2, abs=0.03)
    assert summary["brier"] < 0.7 * summary["baseline_brier"]


def test_the_fitted_horizon_is_scored_and_one_more_is_refused(service):
    assert_allclose(risk(service.score(ROW, horizons=[3])), risk(service.score(ROW))[:, 2:])
    assert_problem(service.ask(books.one(ROW), horizons=[4]), 422, "horizon_too_long", "3")


@pytest.mark.parametrize("beyond", [20, 50])
def test_a_landmark_well_past_the_longest_follow_up_is_an_extrapolation(service, beyond):
    longest = TAPE["t"].max()
    subject = service.score(ROW | {"t": longest + beyond})
    assert f"beyond {longest}" in warned(subject, "extrapolation")
    assert_allclose(risk(subject), risk(service.score(ROW)))
    assert max(subject["survival"]["estimate"]) < 0.99
    assert not warned(service.score(ROW | {"t": longest + 1}), "extrapolation")


def test_a_landmark_before_every_row_is_refused(service):
    assert_problem(service.ask(books.one(ROW | {"t": 3}, landmark=2)), 422, "no_row_at_landmark", "'a'")


@pytest.mark.parametrize("x", [1e6, -1e6])
def test_an_extreme_covariate_gives_probabilities_and_a_warning(service, x):
    subject = service.score(ROW | {"x": x * SPANS["x"].std()}, include=["exits"])
    curves = [subject["event_probability"], subject["exits"][0], subject["still_active"], subject["survival"]]
    values = np.array([[curve[part] for part in ("estimate", "lower", "upper", "std_error")] for curve in curves])
    assert np.isfinite(values).all()
    assert ((values[:, :3] >= 0) & (values[:, :3] <= 1)).all()
    assert_allclose(values[:3, 0].sum(axis=0), 1)
    assert "'x'" in warned(subject, "out_of_range")


def test_an_unseen_level_is_refused_and_a_request_needs_only_its_own_levels(service):
    assert_problem(service.ask(books.one(ROW | {"grade": "Z"})), 422, "unknown_level", "'grade'", "'Z'", "'Café'")
    everyone = [{"id": grade, "history": [ROW | {"grade": grade}]} for grade in ("A", "B", "Café")]
    together = [risk(subject) for subject in service.ask(everyone).json()["subjects"]]
    assert len({curve[0, 0] for curve in together}) == 3
    for subject, expected in zip(everyone, together, strict=True):
        assert_allclose(risk(service.score(subject["history"])), expected)


def test_an_unseen_level_joins_the_pooled_ones_with_a_warning(service):
    rare = pl.when(grade="B").then(pl.format("B{}", pl.col("id").str.tail(1))).otherwise("grade")
    pooled = service.fit(TAPE.with_columns(grade=rare), spec(*TERMS[:2], GRADE | {"pool_below": 0.15}))
    subject = service.score(ROW | {"grade": "Z"}, pooled)
    assert_allclose(risk(subject), risk(service.score(ROW | {"grade": "B"})), rtol=1e-6)
    assert "'Z'" in warned(subject, "unknown_level")


BLANKS = ["", "NA", "N/A", ".", "null"]


@pytest.mark.parametrize("blank", [*BLANKS, None])
def test_a_blank_in_a_request_is_carried_forward_or_filled(service, blank):
    carried = service.score([ROW, ROW | {"t": 1, "x": blank}])
    assert_allclose(risk(carried), risk(service.score(ROW)))
    assert "'x'" in warned(carried, "carried_forward")
    filled = service.score(ROW | {"x": blank})
    assert_allclose(risk(filled), risk(service.score(ROW | {"x": SPANS["x"].median()})))
    assert "'x'" in warned(filled, "filled")


def test_blanks_in_a_file_are_carried_forward_or_filled_and_counted(service):
    holes = SPANS.with_columns(pl.when(pl.int_range(pl.len()) % 7 > 0).then("x"))
    carried = holes.with_columns(pl.col("x").forward_fill().over("id"))
    spelt = holes["x"].cast(pl.String).fill_null(pl.Series(np.resize(BLANKS, holes.height)))
    found = service.fit(holes.with_columns(spelt), fields := spec(end_time="stop"))
    assert_same_fit(found, service.fit(carried.with_columns(pl.col("x").fill_null(pl.median("x"))), fields))
    blank, filled = holes["x"].null_count(), carried["x"].null_count()
    assert counts(found)["blanks"] == [{"covariate": "x", "carried_forward": blank - filled, "filled": filled}]
    assert 0 < filled < blank


def test_a_misspelt_column_is_refused_with_the_near_name(service):
    history = {"amuont" if name == "amount" else name: value for name, value in ROW.items()}
    assert_problem(service.ask(books.one(history)), 422, "missing_column", "'amount'", "Did you mean 'amuont'")
    service.refuses(TAPE.rename({"amount": "amuont"}), spec(), "missing_column", "Did you mean 'amuont'")


@pytest.mark.parametrize("amount", [0, -5])
def test_zero_or_less_under_log_is_refused(service, amount):
    assert_problem(service.ask(books.one(ROW | {"amount": amount})), 422, "outside_transform", "'amount'", "log1p")
    book = plus(TAPE, {"amount": amount}, {"t": 1})
    service.refuses(book, spec(), "outside_transform", "'amount'", f"line {TAPE.height + 2} (subject 'new')")


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_nan_or_infinity_in_json_is_refused(service, number):
    body = json.dumps({"subjects": books.one(ROW | {"x": number})})
    for route in ("score", "portfolio"):
        path, headers = f"/v1/models/{service.clean['model']}/{route}", {"content-type": "application/json"}
        assert_problem(service.client.post(path, content=body, headers=headers), 422, "invalid_json", "null")


def test_a_duplicated_or_constant_column_is_dropped_by_name(service):
    found = service.fit(TAPE.with_columns(twin="x", one=1), spec(*TERMS, "twin", "one"))
    assert_same_fit(found, service.clean)
    assert counts(found)["dropped_terms"] == ["twin", "one"]
    assert all(f"'{name}'" in warned(found, "dropped_term") for name in ("twin", "one"))


def test_a_level_with_no_events_or_an_exit_that_never_occurs_gives_wide_intervals(service):
    book = TAPE.with_columns(grade=pl.when(pl.col("id").is_in(OPEN[:6])).then(pl.lit("Z")).otherwise("grade"))
    found = service.fit(book, spec(exits=2))
    assert np.isfinite(effects(found)["estimate", "std_error"].to_numpy()).all()
    assert "'grade=Z'" in warned(found, "level_without_outcomes")
    assert "'sold'" in warned(found, "no_outcomes")

    def ratio(curve):
        assert 0 < curve["lower"][0] < curve["estimate"][0] < curve["upper"][0] < 1
        return curve["upper"][0] / curve["lower"][0]

    usual, rare = (service.score(ROW | {"grade": grade}, found, include=["exits"]) for grade in "AZ")
    assert ratio(rare["event_probability"]) > 2 * ratio(usual["event_probability"])
    assert ratio(usual["exits"][1]) > 2 * ratio(usual["exits"][0])


def test_data_with_no_events_is_refused(service):
    book = TAPE.with_columns(pl.col("status").replace("default", "payoff"))
    service.refuses(book, spec(), "no_events", "'status'", "`event.codes`")


def test_exact_duplicates_are_dropped_and_conflicting_rows_refused(service):
    found = service.fit(pl.concat([TAPE, TAPE[:9]]))
    assert_same_fit(found, service.clean)
    assert counts(found)["duplicate_rows"] == 9
    assert_allclose(risk(service.score([ROW, ROW])), risk(service.score(ROW)))
    service.refuses(plus(TAPE, {}, {"x": 2}, {"t": 1}), spec(), "conflicting_rows", "'x'", "'new'", "Keep one row")
    assert_problem(service.ask(books.one([ROW, ROW | {"x": 2}])), 422, "conflicting_rows", "'x'", "'a'")


def test_what_has_no_exposure_is_left_out_and_counted(service):
    spans = service.fit(plus(SPANS, {"stop": 0}, {"stop": 1, "t": 1, "id": "other"}), spec(end_time="stop"))
    assert_same_fit(spans, service.clean)
    assert (counts(spans)["rows_without_length"], counts(spans)["subjects_without_exposure"]) == (2, 2)

    later = TAPE.filter(status="default").with_columns(pl.col("t") + 1, status=pl.lit("current"))
    tape = service.fit(plus(pl.concat([TAPE, later]), {"status": "default"}))
    assert_same_fit(tape, service.clean)
    assert (counts(tape)["rows_after_outcome"], counts(tape)["subjects_without_exposure"]) == (later.height, 1)
    assert counts(tape)["outcomes"] == counts(service.clean)["outcomes"]


@pytest.mark.parametrize(
    ("rows", "code"),
    [([{"stop": 2}, {"t": 1, "stop": 3}], "overlapping_rows"), ([{"t": 2, "stop": 1}], "end_before_start")],
)
def test_impossible_start_stop_rows_are_refused(service, rows, code):
    service.refuses(plus(SPANS, *rows), spec(end_time="stop"), code, "'stop'", "subject 'new'")


def test_values_are_carried_over_missing_months(service):
    place = pl.int_range(pl.len()).over("id")
    missing = (place.is_in([1, 2])) & (pl.len().over("id") > 3)
    found = service.fit(books.month_ends(TAPE.filter(~missing)), spec(period="month"))
    carried = TAPE.with_columns(pl.when(~missing).then(pl.col("x", "amount")).forward_fill())
    assert_same_fit(found, service.fit(carried))
    assert counts(found)["gaps"] == TAPE.filter(missing)["id"].n_unique() > 0


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d %b %Y", "%Y-%m-01", "%Y%m", "%m/%Y", "%b-%Y"])
def test_months_are_consecutive_however_they_are_written(service, form):
    book = books.month_ends(TAPE, start=(2022, 11)).with_columns(pl.col("t").dt.strftime(form))
    found = service.fit(book, spec(period="month"))
    assert_same_fit(found, service.clean)
    assert counts(found)["gaps"] == 0


def test_an_open_order_of_day_and_month_is_refused_until_the_option_settles_it(service):
    book = books.month_ends(TAPE).with_columns(pl.col("t").dt.strftime("01/%m/%Y"))
    unclear = book.filter(pl.col("t").is_in(book["t"].unique(maintain_order=True)[:1].implode()))
    service.refuses(
        pl.concat([unclear, unclear.with_columns(t=pl.lit("03/04/2025"))]),
        spec(period="month"),
        "ambiguous_date",
        "'t'",
        "`data.date_order`",
    )
    assert_same_fit(service.fit(book, spec(period="month")), service.clean)
    assert_same_fit(service.fit(book, spec(period="month", date_order="day_first")), service.clean)


def batch(service, snapshot, form):
    job = service.client.ok("POST", f"/v1/models/{snapshot['model']}/batches", json={})
    service.client.work()
    return service.client.get(service.client.job(job)["result"]["download"], params={"format": form})


def test_ids_stay_distinct_and_as_typed(service):
    ids = ["007", "7", "9223372036854775806", "9223372036854775807", "9999999999999999999"]
    numbered = pl.col("id").replace(OPEN[:5], ids).str.replace("s", "10")
    found = service.fit(TAPE.with_columns(numbered))
    assert_same_fit(found, service.clean)
    assert set(pl.read_parquet(io.BytesIO(batch(service, found, "parquet").content))["id"]) > set(ids)
    sent = [*ids, 7, 9223372036854775807]
    answer = service.ask([{"id": each, "history": [ROW]} for each in sent]).json()
    assert [subject["id"] for subject in answer["subjects"]] == sent


def test_a_column_is_matched_exactly_and_then_ignoring_case_and_spaces(service):
    book = books.visits(SPANS).rename({"t": "time", "stop": "Time", "status": "Status", "amount": " A mount"})
    found = service.fit(book, spec(time="time", end_time="Time"))
    assert_same_fit(found, service.clean)
    history = {"time": 0, "Time": 9, "X": 0.5, "Amount": 1500, "grade": "A"}
    subject = service.score(history, found)
    assert subject["landmark"] == 0
    assert_allclose(risk(subject), risk(service.score(ROW)), rtol=1e-6)
    service.refuses(book, spec(time="TIME"), "ambiguous_column", "'time'", "'Time'")


def test_formatted_cells_in_a_file_are_read_as_meant(service):
    def spelt(x, amount):
        x, amount = (pl.Series(name, map(form, TAPE[name])) for name, form in (("x", x), ("amount", amount)))
        return TAPE.with_columns(x, amount, pl.col("status").replace("payoff", " paid off "))

    fields = spec() | {"exits": [{"name": "payoff", "codes": ["Paid Off"]}]}
    percent = spelt(lambda x: f"{x:.1%}", lambda amount: f"${amount:,.2f}")
    european = spelt(
        lambda x: f"({-x})".replace(".", ",") if x < 0 else str(x).replace(".", ","),
        lambda amount: f"{amount:,.2f}".translate(str.maketrans(",.", ".,")),
    )
    for book in (percent, european):
        assert_same_fit(service.fit(book, fields), service.clean)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [("x", "12.5%", 0.125), ("amount", "$1,200.50", 1200.5), ("amount", "1.200,50", 1200.5), ("x", "(3)", -3)],
)
def test_formatted_cells_in_a_request_are_read_as_meant(service, name, text, value):
    assert_allclose(risk(service.score(ROW | {name: text})), risk(service.score(ROW | {name: value})))


def test_a_number_that_reads_two_ways_is_refused(service):
    assert_problem(service.ask(books.one(ROW | {"amount": "1,200"})), 422, "ambiguous_number", "'amount'", "'1,200'")
    book = plus(TAPE, {"amount": "1.200,50"}, {"t": 1, "amount": "1"})
    service.refuses(book, spec(), "ambiguous_number", "'amount'", "'1.200,50'")


TEXT = TAPE.write_csv()
FORMS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    **{
        name: TAPE.write_csv(separator=mark).encode()
        for name, mark in (("semicolon", ";"), ("tab", "\t"), ("pipe", "|"))
    },
    "cr": TEXT.replace("\n", "\r").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "title rows": f"Loan tape\nExported 3 May, 2024\n\n{TEXT}".encode(),
    "empty rows": TEXT.replace("\ns2", "\n\n,,,,,,\ns2").encode(),
    "index column": TAPE.with_row_index("").write_csv().encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_saved_another_way_gives_the_clean_files_fit(service, form):
    found = service.fit(FORMS[form])
    assert_same_fit(found, service.clean)
    assert counts(found) == counts(service.clean)


@pytest.mark.slow
def test_text_far_down_a_number_column_is_refused_by_its_line(service):
    row = pl.int_range(100_002)
    book = pl.select(id=row // 2, t=row % 2, x=(row % 7).cast(pl.String), y=row % 5)
    book = book.with_columns(status=pl.when(row % 6 == 1).then(pl.lit("default")).otherwise(pl.lit("current")))
    book[100_000, "x"] = "unknown"
    content = gzip.compress(book.write_csv().encode(), compresslevel=1)
    service.refuses(content, spec("x"), "not_a_number", "'x'", "'unknown' at line 100002")
    assert riskcast.fit(book, spec("y", horizon=1)).diagnostics.data.subjects == 50_001


def test_a_formula_or_markup_stays_text(service):
    odd = {OPEN[0]: "=1+1", OPEN[1]: "<script>"}
    found = service.fit(
        TAPE.with_columns(pl.col("id").replace(odd), pl.col("grade").replace({"B": "=1+1", "A": "<script>"}))
    )
    levels = {term.removeprefix("grade=") for term in effects(found)["term"]}
    assert levels & {"=1+1", "<script>"}
    export = batch(service, found, "csv")
    assert export.headers["content-type"].startswith("text/csv")
    assert set(pl.read_csv(export.content)["id"]) > {"'=1+1", "<script>"}
    for text, grade in (("=1+1", "B"), ("<script>", "A")):
        answer = service.ask([{"id": text, "history": [ROW | {"grade": text}]}], found)
        assert (answer.headers["content-type"], answer.json()["subjects"][0]["id"]) == ("application/json", text)
        assert_allclose(risk(answer.json()["subjects"][0]), risk(service.score(ROW | {"grade": grade})), rtol=1e-6)


def test_an_append_that_repeats_a_month_or_reorders_its_columns_gives_one_clean_file(service):
    first, second, third = (TAPE.filter(pl.col("t").is_between(*months)) for months in ((0, 3), (3, 6), (7, 99)))
    found = service.fit(first, spec(), second, third[third.columns[::-1]])
    assert_same_fit(found, service.clean)
    assert counts(found)["duplicate_rows"] == TAPE.filter(t=3).height
