"""From an untouched file to a fitted model, by the console's forms alone."""

import html
import re

import pytest

from riskcast_service.console import login_sessions
from riskcast_service.console.authorization import COOKIE
from tests.console.test_pages import local, page_text, submit_form  # noqa: F401
from tests.onboarding.test_answers import COUNTS, TWO_COLUMNS, cards, mortgage_files

pytestmark = pytest.mark.slow


def upload(client, name, content):
    client.get("/console/datasets")
    fields = {"form_token": login_sessions.form_token(client.cookies[COOKIE]), "name": name, "mode": "replace"}
    assert client.post("/console/datasets", data=fields, files={"file": content}).status_code == 303


def inputs(page):
    """What a browser would send of the page's inputs, if nothing were changed."""
    fields = {}
    for tag in re.findall(r"<input [^>]*>", page.text[page.text.index("<main") :]):
        name, value = (re.search(f' {each}="(.*?)"', tag) for each in ("name", "value"))
        if value and ("checkbox" not in tag or "checked" in tag):
            fields.setdefault(name[1], []).append(html.unescape(value[1]))
    return fields


def fit(client, dataset, *steps):
    """Confirms with each of `steps` in turn, then takes the dry run's spec as it is. Returns the outcomes' counts."""
    page, answers = client.get(path := f"/console/datasets/{dataset}"), {}
    for step in (*steps, {"then": "check"}):
        answers |= step
        page = submit_form(client, path, **inputs(page) | answers)
    assert "A fit would take this" in page_text(page)
    spec = html.unescape(re.search(r'<textarea name="spec".*?>(.*?)</textarea>', page.text, re.DOTALL)[1])
    assert submit_form(client, f"{path}/models", name="m", spec=spec).status_code == 303
    client.work()
    data = client.ok("GET", "/v1/models/m/snapshots/1")["diagnostics"]["data"]
    return {each["cause"]: each["count"] for each in data["outcomes"]}


def test_a_publishers_two_files_need_only_a_tick(local):  # noqa: F811
    performance, acquisition = mortgage_files()
    upload(local, "months", performance.encode())
    upload(local, "loans", acquisition.encode())
    assert fit(local, "months", {"tables": ["loans"]}) == COUNTS | {"removal": 0}


def test_rules_are_typed_and_the_codes_that_they_leave_are_chosen(local):  # noqa: F811
    upload(local, "tape", TWO_COLUMNS.write_csv().encode())
    rules = {"event_rules": "default: late>=3\r\n", "exit_rules": "payoff: closed=01"}
    assert fit(local, "tape", rules, {"meaning": ["active"]}) == COUNTS


def test_a_wide_table_needs_its_order(local):  # noqa: F811
    upload(local, "cards", cards().write_csv().encode())
    counts = fit(local, "cards", {"wide_order": "newest_first"}, {"meaning": ["active", "event"]})
    assert counts == {"event": cards()["default"].sum()}
