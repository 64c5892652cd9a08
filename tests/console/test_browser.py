"""The console in a real browser. The book's names, levels and ids are markup, which must stay text."""

import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect, sync_playwright

from tests import api, books

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
REQUIRED = os.environ.get("RISKCAST_TEST_BROWSER")
pytestmark = [
    pytest.mark.skipif(not (CHROMIUM or REQUIRED), reason="the console's browser tests need Chromium on the PATH"),
    pytest.mark.xdist_group("browser"),
]

COLUMN, LEVEL, SUBJECT = "<img src=x onerror=alert(1)>", "<b>B</b> & $1$", "</script><script>alert('id')</script>"
BOOK = books.month_ends(books.tape(books.start_stop(subjects=400)))
LONGEST = BOOK.group_by("id").len().sort("len", "id")["id"][-1]
BOOK = BOOK.with_columns(
    pl.col("id").replace(LONGEST, SUBJECT), pl.col("grade").replace("C", LEVEL), pl.col("x").replace(99, 0)
).rename({"x": COLUMN, "t": "month"})
LANDMARK = "2024-03-31"
expect.set_options(timeout=60_000)


@contextmanager
def strict_page(browser, origin):
    """A page that must log no error, open no dialog, and call no other host."""
    context, faults = browser.new_context(base_url=origin, viewport={"width": 1100, "height": 800}), []
    context.set_default_timeout(60_000)
    page = context.new_page()
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith((origin, "data:")) or faults.append(request.url))
    yield page
    context.close()
    assert faults == []


def press(page, name, role="button"):
    """By keyboard, and then the next page."""
    with page.expect_navigation():
        page.get_by_role(role, name=name, exact=True).first.press("Enter")


def plotted(page, title):
    """What plotly drew, by the traces' names."""
    chart = page.get_by_role("img", name=f"Chart: {title}", exact=True)
    expect(chart.locator("svg").first).to_be_attached()
    return {trace["name"]: trace for trace in chart.evaluate("chart => chart.data")}


def assert_safe_and_accessible(page):
    assert page.locator("main :is(img, b, script), svg a, svg tspan[style*=bold]").count() == 0
    unnamed = "each => each.filter(it => !it.labels.length && !it.ariaLabel).map(it => it.name)"
    assert page.locator("input:not([type=hidden]), select, textarea").evaluate_all(unnamed) == []
    page.set_viewport_size({"width": 360, "height": 700})
    api.until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, 20)
    page.set_viewport_size({"width": 1100, "height": 800})


def finish_job(page, client):
    expect(page.get_by_role("progressbar")).to_be_visible()
    client.work()
    expect(page.locator("h1 .badge")).to_have_text("succeeded")


def from_file_to_model(page, client):
    press(page, "New model from a file", "link")
    file = {"name": "book.csv", "mimeType": "text/csv", "buffer": BOOK.write_csv(separator=";").encode("utf-16")}
    page.get_by_label("File", exact=True).set_input_files(file)
    assert_safe_and_accessible(page)
    press(page, "Upload")
    assert page.get_by_role("button", name="Dry run").count() == 0
    for code, meaning in (("current", "active"), ("default", "event"), ("payoff", "exit")):
        page.get_by_label(f"Meaning of {code}").select_option(meaning)
    press(page, "Confirm")
    page.get_by_label("Model name").fill("m")
    page.get_by_label("Name of status payoff").fill("repaid")
    page.get_by_label("Horizon").fill("3")
    page.get_by_label("flag", exact=True).uncheck()
    expect(page.get_by_label(COLUMN)).to_be_checked()
    assert_safe_and_accessible(page)
    press(page, "Dry run")
    events = BOOK.filter(status="default").height
    expect(page.get_by_role("row", name="ended by default")).to_contain_text(str(events))
    assert_safe_and_accessible(page)
    press(page, "Save and fit")
    finish_job(page, client)
    spec = client.ok("GET", "/v1/models/m")["spec"]
    assert [(each["name"], each["codes"]) for each in spec["exits"]] == [("repaid", ["payoff"])]
    assert (spec["horizon"], [each["column"] for each in spec["covariates"]]) == (3, [COLUMN, "grade"])


def see_coefficients(page, client):
    rows = pl.DataFrame(client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"]).filter(
        term=COLUMN, cause="default"
    )
    traces = plotted(page, f"{COLUMN} (mean slope of a curve)")
    assert_allclose(traces["default"]["y"], rows["estimate"])
    assert_allclose(traces["default, 95%"]["y"], rows["estimate"] + 1.959964 * rows["std_error"], rtol=1e-6)
    curve = plotted(page, COLUMN)
    assert all(min(trace["y"]) > 0 for trace in curve.values())
    plotted(page, "Drift since the fit")
    # On its curve's axis, and beside its drift.
    expect(page.locator("svg text", has_text=COLUMN)).to_have_count(2)
    assert_safe_and_accessible(page)


def score_a_subject(page, client):
    press(page, "Subject", "link")
    page.get_by_label("Subject in book").fill(SUBJECT)
    page.get_by_label("Landmark").first.fill(LANDMARK)
    press(page, "Score")
    expect(page.get_by_role("heading", name=f"Subject {SUBJECT} at {LANDMARK}")).to_be_visible()
    expect(page.get_by_text("fitted to data from after this landmark")).to_be_visible()
    rows = BOOK.filter(id=SUBJECT).drop("id", "status").with_columns(pl.col("month").cast(pl.String))
    asked = {"subjects": books.one(rows.to_dicts()), "landmark": LANDMARK, "include": ["bands", "reasons"]}
    expected = client.ok("POST", "/v1/models/m/score", json=asked)["subjects"][0]
    names = {"estimate": "this subject", "upper": "95% interval", "band_lower": "95% band, lower"}
    for curve, title in (
        ("event_probability", "F: the chance of default"),
        ("survival", "S: no default, were there no exits"),
    ):
        for part, name in names.items():
            assert_allclose(plotted(page, title)[name]["y"][1:], expected[curve][part])
    group = client.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", "landmark": LANDMARK})
    mean = plotted(page, "F: the chance of default")["portfolio average"]
    assert mean["x"] == [LANDMARK, "2024-04-30", "2024-05-31", "2024-06-30"]
    assert_allclose(np.array(mean["y"][1:]) * group["subject_count"], group["events"]["expected"])
    drawn = [value for trace in plotted(page, "Reasons").values() for value in trace["x"]]
    assert_allclose(drawn, [each["value"] for each in expected["reasons"]["contributions"]])
    assert (
        plotted(page, f"History of {COLUMN}").popitem()[1]["y"]
        == rows.filter(pl.col("month") <= LANDMARK)[COLUMN].to_list()
    )
    assert_safe_and_accessible(page)

    page.get_by_text("Paste a history").press("Enter")
    page.get_by_label("Rows of one subject").fill(rows.write_csv(separator="\t"))
    page.get_by_label("Landmark").last.fill(LANDMARK)
    press(page, "Score these rows")
    assert_allclose(
        plotted(page, "F: the chance of default")["this subject"]["y"][1:], expected["event_probability"]["estimate"]
    )


def see_the_portfolio(page, client):
    job = client.ok("POST", "/v1/models/m/backtests", json={"landmarks": ["2024-02-29", LANDMARK], "horizons": [2]})
    client.work()
    report = client.job(job)["result"]["backtest"]
    press(page, "Portfolio and backtest", "link")
    page.get_by_label("Landmark").fill(LANDMARK)
    press(page, "Predict")
    events = client.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", "landmark": LANDMARK})["events"]
    traces = plotted(page, "N: the events to come")
    assert_allclose(traces["predicted"]["y"], events["expected"])
    assert traces["95% prediction interval"]["y"] == events["upper"]
    traces = plotted(page, "Events within 2 months")
    assert_allclose(traces["predicted"]["y"], [trial["expected"] for trial in report["trials"]])
    seen = sorted(
        point
        for name in traces
        if "observed" in name
        for point in zip(traces[name]["x"], traces[name]["y"], strict=True)
    )
    assert seen == [(trial["landmark"], trial["observed"]) for trial in report["trials"]]
    assert plotted(page, "AUC by horizon")["this model"]["y"] == [report["horizons"][0]["auc"]]
    groups = plotted(page, "Calibration within 2 months")["risk groups"]
    assert groups["x"] == [each["predicted"] for each in report["horizons"][0]["calibration"]]
    assert_safe_and_accessible(page)


def refit_and_roll_back(page, client):
    press(page, "Overview", "link")
    press(page, "Edit the spec")
    page.get_by_label("Spec").fill(re.sub('"horizon": 3', '"horizon": 2', page.get_by_label("Spec").input_value()))
    press(page, "Save and fit")
    finish_job(page, client)
    press(page, "See snapshot 2", "link")
    page.get_by_label("Compare with").select_option("1")
    press(page, "Compare")
    assert [
        len(plotted(page, f"{COLUMN} (mean slope of a curve)")[name]["y"]) for name in ("default", "default, compared")
    ] == [2, 3]
    assert (
        len(
            client.score(subjects=books.one(BOOK.drop("month").row(0, named=True) | {"month": LANDMARK})).json()[
                "horizons"
            ]
        )
        == 2
    )
    press(page, "Roll back to snapshot 1")
    expect(page.get_by_role("row", name="snapshot 1 live")).to_be_visible()
    assert client.ok("GET", "/v1/models/m/live")["snapshot"] == 1
    assert client.ok("GET", "/v1/audit?action=live_changed")["items"][0]["actor"] == "key analyst"
    assert_safe_and_accessible(page)


@pytest.mark.slow
def test_from_an_upload_to_a_scored_subject_a_rollback_and_a_report(tmp_path):
    assert CHROMIUM, "RISKCAST_TEST_BROWSER is set, and Chromium is not on the PATH"
    with api.in_thread(f"sqlite:///{tmp_path}/console.db") as client, sync_playwright() as playwright:
        key = api.make_key(client, "analyst", "admin")
        client.headers.update(api.bearer(key))
        api.until(lambda: client.get("/").status_code == 303)
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        with strict_page(browser, str(client.base_url)) as page:
            page.goto("/")
            page.get_by_label("API key").fill(key)
            press(page, "Sign in")
            from_file_to_model(page, client)
            press(page, "See snapshot 1", "link")
            for step in (see_coefficients, score_a_subject, see_the_portfolio, refit_and_roll_back):
                step(page, client)
            press(page, "Snapshot 1", "link")
            with page.expect_download() as download:
                page.get_by_role("link", name="Download the validation report").press("Enter")
            download.value.save_as(report := tmp_path / "report.html")
        with strict_page(browser, report.as_uri()) as page:
            page.goto(report.as_uri())
            see_coefficients(page, client)
            assert "predicted" in plotted(page, "Events within 2 months")
            expect(page.locator("figcaption", has_text=LEVEL)).to_have_count(1)
