"""Who may see and do what, and what a page says when it has nothing to show."""

import html
import json
import re
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import Mock

import polars as pl
import pytest

import riskcast
from riskcast_service.access import authentication
from riskcast_service.console import login_sessions, routes, snapshot_context
from riskcast_service.console.authorization import COOKIE
from riskcast_service.console.render import Result
from riskcast_service.datasets import store
from tests import api
from tests.api import BOOK, SPEC, make_key
from tests.methods.joint import designs
from tests.service.test_access import revoke

pytestmark = pytest.mark.slow

# Written out here, so that a page cannot change its scope, or be added, unnoticed.
FOR_ANYONE = {"sign_in_page", "sign_in", "sign_out", "parent_page"}
FOR_SCORING = {"subject_page", "pasted_page"}
FOR_BOTH = {"models_page", "portfolio_page"}
FOR_ADMINS = {"make_live", "prune", "set_thresholds", "erasure_page", "erase", "set_recording"}
FOR_RECORDS = {"records_page", "record_page", "replay_page"}
PAGES = [route for pages in routes.PAGES for route in pages.router.routes]


@pytest.fixture(autouse=True)
def _keys_are_seen_at_once(monkeypatch):
    monkeypatch.setattr(authentication, "TTL_SECONDS", 0)


@pytest.fixture
def local(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/console.db") as client:
        yield client


def submit_form(client, path, headers=None, **fields):
    if COOKIE not in client.cookies:
        client.get("/console/sign-in")
    return client.post(
        path, data={"form_token": login_sessions.form_token(client.cookies[COOKIE]), **fields}, headers=headers
    )


def sign_in(client, key, **fields):
    return submit_form(client, "/console/sign-in", key=key, **fields)


def page_text(response, status=200):
    assert (response.status_code, response.headers["content-type"]) == (status, "text/html; charset=utf-8"), (
        response.text
    )
    return " ".join(html.unescape(re.sub("<[^>]*>", "", response.text)).split())


def test_every_page_needs_a_key_of_its_scope(local):
    held = {scope: make_key(local, scope, scope) for scope in ("score", "train", "admin")}
    assert {route.name for route in PAGES} > FOR_ANYONE | FOR_SCORING | FOR_BOTH | FOR_ADMINS
    for scope in (None, *held):
        if scope:
            sign_in(local, held[scope])
        for route in (each for each in PAGES if each.name not in FOR_ANYONE):
            path = re.sub("{.*?}", "1", route.path)
            response = local.get(path) if "GET" in route.methods else submit_form(local, path)
            allowed = {
                "admin": True,
                "score": route.name in FOR_SCORING | FOR_BOTH,
                "train": route.name not in FOR_SCORING | FOR_ADMINS | FOR_RECORDS,
            }
            if scope is None:
                assert response.headers["location"].startswith("/console/sign-in?next="), route.name
            else:
                assert response.status_code in ((200, 404, 422) if allowed[scope] else (403,)), (route.name, scope)


def test_a_login_session_opens_only_the_console_until_it_ends(client, monkeypatch):
    key = make_key(client, "analyst", "admin")
    assert "unknown, or has been revoked" in page_text(sign_in(client, "rk_wrong"), 401)
    before, answer = client.cookies[COOKIE], sign_in(client, key, next="/console/datasets")
    token = client.cookies[COOKIE]
    assert (answer.headers["location"], token == before) == ("/console/datasets", False)
    assert answer.headers["set-cookie"] == f"{COOKIE}={token}; HttpOnly; Path=/; SameSite=lax"
    assert "key analyst" in page_text(client.get("/"))
    assert client.get("/v1/models").status_code == 401

    submit_form(client, "/console/sign-out")
    assert client.get("/", headers={"cookie": f"{COOKIE}={token}"}).status_code == 303
    with monkeypatch.context() as patch:
        patch.setattr(login_sessions, "LIFETIME", timedelta(0))
        assert sign_in(client, key, next="//elsewhere.example").headers["location"] == "/"
        assert client.get("/").status_code == 303
    sign_in(client, key)
    revoke(client, "analyst")
    assert client.get("/").status_code == 303


def test_the_cookie_is_secure_behind_https(local):
    answer = sign_in(local, make_key(local, "analyst", "admin"), headers={"origin": "https://risk.example"})
    assert answer.headers["set-cookie"].endswith("; Secure")


@pytest.mark.parametrize("keyed", [False, True])
def test_a_cross_site_form_is_refused(local, keyed):
    local.upload()
    local.ok("PUT", "/v1/models/m", json=SPEC)
    if keyed:
        sign_in(local, make_key(local, "analyst", "admin"))
    path = "/console/models/m/refits"
    for fields in ({"form_token": ""}, {"form_token": login_sessions.form_token("other")}, {"form_token": "é"}):
        assert "came from another site" in page_text(submit_form(local, path, **fields), 403)
    assert submit_form(local, path, headers={"sec-fetch-site": "same-site"}).status_code == 403
    assert "No job has run" in page_text(local.get("/console/models/m"))
    assert submit_form(local, path).headers["location"].startswith("/console/jobs/")


def test_a_key_for_scoring_sees_no_stored_history(local):
    local.upload()
    local.refit()
    sign_in(local, make_key(local, "scorer", "score"))
    assert "scope train too" in page_text(local.get("/console/models/m/subject?id=s1"))
    for path in ("subject", "portfolio?landmark=2"):
        assert not re.search(r'[">]s\d', local.get(f"/console/models/m/{path}").text)
    assert "chance of default by t 3" in page_text(
        submit_form(local, "/console/models/m/subject", rows="t,x,grade\n0,1,A")
    )


def test_empty_and_failed_states_say_what_to_do(local):
    assert "There is no model yet. Upload" in page_text(local.get("/"))
    assert "no model 'm'" in page_text(local.get("/console/models/m"), 404)
    token = {"form_token": login_sessions.form_token(local.cookies[COOKIE]), "name": "book", "mode": "replace"}
    assert "no rows" in page_text(local.post("/console/datasets", data=token, files={"file": b"a,b\n"}), 422)
    local.upload()
    job = local.queue(SPEC | {"covariates": [{"column": "xx"}]})
    assert "no worker is running" in page_text(local.get(f"/console/jobs/{job['id']}"))
    local.work()
    for path in ("/", f"/console/jobs/{job['id']}"):
        assert "Did you mean 'x'?" in page_text(local.get(path))
    assert "no live snapshot yet" in page_text(local.get("/console/models/m/subject"), 409)
    for spec, phrase in (('{"horizon": ', "not valid JSON at line 1"), ('{"horizon": 0}', "event")):
        for path in ("datasets/book/checks", "datasets/book/models"):
            text = page_text(submit_form(local, f"/console/{path}", name="m", spec=spec))
            assert (phrase in text, '"horizon":' in text, "Save and fit" in text) == (True, True, False)

    local.refit()
    assert "has no subject" in page_text(local.get("/console/models/m/subject?id=nobody"))
    assert "Keep those of one" in page_text(submit_form(local, "/console/models/m/subject", rows=BOOK.write_csv()))
    text = page_text(local.get("/console/models/m/portfolio?landmark=99"))
    assert ("No subject is at risk at 99" in text, "has no backtest. Run one" in text) == (True, True)


def test_a_changed_status_stops_the_dry_run(local):
    local.upload()
    path, form = (
        "/console/datasets/book",
        {"code": ["current", "default", "payoff"], "meaning": ["active", "event", "exit"]},
    )
    shown = html.unescape(re.search('name="shown" value="(.*?)"', submit_form(local, path, **form).text)[1])
    form |= {"shown": shown, "name": "m", "period": "1", "horizon": "2", "offered": ["flag"], "then": "check"}
    assert "Dry run of m" in page_text(submit_form(local, path, **form))
    swapped = submit_form(local, path, **form | {"meaning": ["active", "exit", "event"]})
    assert "this is a new draft" in page_text(swapped)
    assert re.findall('name="ticked" value="(flag|grade)" checked', swapped.text) == ["grade"]


def test_a_spec_that_fails_its_dry_run_replaces_nothing(local):
    local.upload()
    local.refit()
    typo = json.dumps(SPEC | {"covariates": [{"column": "xx"}]})
    assert "Did you mean 'x'?" in page_text(submit_form(local, "/console/datasets/book/models", name="m", spec=typo))
    assert local.ok("GET", "/v1/models/m")["spec"]["covariates"][0]["column"] == "x"


def test_pages_name_the_snapshot_and_data_that_they_show(local):
    local.upload()
    local.refit()
    local.ok("POST", "/v1/models/m/backtests", json={"folds": 2, "horizons": [1]})
    local.work()
    local.upload(BOOK.reverse())
    local.refit()
    local.refit(SPEC | {"covariates": [{"column": "x", "lag": 1}, SPEC["covariates"][1]]}, promote=False)
    old, new = (page_text(local.get(f"/console/models/m/portfolio?snapshot={at}")) for at in (1, 2))
    assert [phrase in old for phrase in ("on version 1 of book", "other data", "not live")] == [True, False, True]
    assert [phrase in new for phrase in ("on version 1 of book", "other data", "not live")] == [True, True, False]
    assert "fitted to other data" in local.get("/console/models/m/snapshots/2/report").text
    compared = local.get("/console/models/m/snapshots/3?beside=2&landmark=3")
    assert all(
        each in page_text(compared) for each in ("Defined differently there: x.", "x (lag 1)", "at t 3, in version 2")
    )
    # The intercept and two levels.
    assert compared.text.count("default, compared") == 3


def test_a_closed_subject_is_shown_as_of_its_last_open_row(local):
    local.upload()
    local.refit()
    subject, end = BOOK.filter(status="default")["id", "t"].row(0)
    text = page_text(local.get(f"/console/models/m/subject?id={subject}"))
    assert f"Subject {subject} at t {end - 1}" in text
    assert f"default at t {end}" in text


@pytest.mark.parametrize("max_cells", [10**6, 10], ids=["held whole", "too large to hold"])
def test_the_subject_page_reads_a_dataset_that_it_can_hold_only_once(local, monkeypatch, max_cells):
    local.upload()
    local.refit()
    monkeypatch.setattr(snapshot_context, "MAX_CELLS", max_cells)
    monkeypatch.setattr(store, "read_rows", read_rows := Mock(wraps=store.read_rows))
    context = snapshot_context.SnapshotContext(SimpleNamespace(app=local.app), "m", None)
    assert (Result.of(lambda: context.frame).error is None) == (max_cells > 10)
    assert set(context.first_ids(200)) == set(BOOK["id"])
    assert read_rows.call_count == 1


def test_pages_render_for_both_methods(local):
    plan = designs.design("x", "late", at_end=["late"], periods=4)
    local.upload(frame := riskcast.simulate(plan, 150))
    local.refit(
        SPEC | plan.spec() | {"dataset": "book", "covariates": [], "method": "forward_intensity", "options": {}}
    )
    job = local.ok("POST", "/v1/models/m/backtests", json={"folds": 2, "horizons": [1]})
    local.work()
    assert "Events within 1 period" in page_text(local.get(f"/console/jobs/{job['id']}/backtest"))
    assert "Reasons" not in page_text(local.get(f"/console/models/m/subject?id={frame['id'][0]}"))
    local.refit(plan.spec() | {"dataset": "book", "options": {"selection": "adaptive_lasso"}})
    text = page_text(local.get("/console/models/m/snapshots/2?beside=1&landmark=1"))
    assert all(phrase in text for phrase in ("Baseline of late", "Effects on default", "only its data can be compared"))
    assert "Reasons" in page_text(local.get(f"/console/models/m/subject?id={frame['id'][0]}&snapshot=2"))
    assert "Riskiest" in page_text(local.get("/console/models/m/portfolio?snapshot=2"))


def test_console_requests_in_the_process_pool_are_still_authorized(tmp_path):
    environment = {"RISKCAST_DATABASE_URL": f"sqlite:///{tmp_path}/served.db", "RISKCAST_API_KEY": "sesame"}
    with api.in_process("serve", **environment) as (client, _, _):
        assert client.get("/console/models/m/subject").status_code == 303
        sign_in(client, "sesame")
        client.headers.update(api.bearer("sesame"))
        large = {"file": BOOK.with_columns(note=pl.lit("x" * 400)).write_csv().encode()}
        form = {"name": "book", "mode": "replace", "form_token": login_sessions.form_token(client.cookies[COOKIE])}
        assert client.post("/console/datasets", data=form | {"form_token": "x"}, files=large).status_code == 403
        assert client.post("/console/datasets", data=form, files=large).status_code == 303
        assert [each["actor"] for each in client.ok("GET", "/v1/audit")["items"]] == ["environment key"]
        client.refit()
        due = client.score().json()["subjects"][0]["event_probability"]["estimate"][-1]
        text = page_text(submit_form(client, "/console/models/m/subject", rows="t,x,grade\n0,0.5,A"))
        assert (f"{due:.1%}" in text, "environment key" in text) == (True, True)
