"""The provision page's form, and the table that its job gives."""

import polars as pl
import pytest

from riskcast.figures.pages import number
from riskcast_service.console import provision_form
from riskcast_service.jobs.schemas import ProvisionRequest
from tests.books import refused
from tests.console.test_pages import page_text, submit_form
from tests.service.test_provisions import LOANS, TERMS, expected

PAGE = "/console/models/m/provision"
FIELDS = {
    "balance": "balance",
    "schedule": "annuity",
    "rate": "8%",
    "loss_given_default": "0.5",
    "discount_rate": " 5% ",
    "periods_per_year": "4",
    "maturity": "left",
    "counts_periods": "on",
    "relative": "1.3",
    "absolute": "",
    "arrears": "late",
    "backstop": "30",
    "segment": "grade",
    "landmark": "3",
    "overlay.0.name": "",
    "overlay.1.name": "floods",
    "overlay.1.segment": "B",
    "overlay.1.multiplier": "1.5",
    "scenario.0.name": "base",
    "scenario.0.weight": "75%",
    "scenario.2.name": "other",
    "scenario.2.weight": "0.25",
}


def test_a_jobs_arguments_fill_the_form_that_would_give_them():
    path = {"scenario.2.path.u.s. jobless": "4.5, 5 6", "scenario.2.revert_over.u.s. jobless": "12"}
    request = provision_form.as_request(FIELDS | path | {"maturity": "24", "loss_given_default": "2024"}, ["2024"])
    other = TERMS["scenarios"][1] | {"series": {"u.s. jobless": {"values": [4.5, 5, 6], "revert_over": 12}}}
    changes = {"maturity": 24, "loss_given_default": "2024", "landmark": "3"}
    assert request == ProvisionRequest(**TERMS | changes | {"scenarios": [TERMS["scenarios"][0], other]})
    options = request.model_dump(mode="json", include=set(provision_form.ExpectedLossOptions.model_fields))
    fields = provision_form.as_fields({"options": options, "at_risk_only": True}, None)
    assert provision_form.as_request(fields, ["2024"]) == request


@pytest.mark.parametrize("path", ["4,5 5,1", "5% 6%", "5 six"])
def test_a_path_that_is_not_plain_numbers_is_refused(path):
    with refused("invalid_request"):
        provision_form.as_request(FIELDS | {"scenario.0.path.jobless": path}, [])


def test_the_form_leads_to_the_table_and_the_loans(fitted):
    fitted.upload(LOANS)
    assert "Loss given default" in page_text(fitted.get(PAGE))
    wrong = submit_form(fitted, PAGE, **FIELDS | {"rate": "8", "overlay.1.name": "<b>floods"})
    assert "not a percentage" in page_text(wrong, 422)
    assert 'value="&lt;b&gt;floods"' in wrong.text

    page = submit_form(fitted, PAGE, **FIELDS).headers["location"]
    assert "Queued" in page_text(fitted.get(page))
    fitted.work()
    text, total = page_text(fitted.get(page)), expected().total
    assert f"{number(total.lower)} to {number(total.upper)}" in text
    assert all(number(each.loss) in text for each in expected().by_stage + expected().by_segment)
    assert page_text(fitted.get(PAGE)) == text
    job = page.partition("job=")[2]
    assert "See the provision" in page_text(fitted.get(f"/console/jobs/{job}"))
    assert pl.read_csv(fitted.get(f"/console/jobs/{job}/losses").content)["loss"].sum() == pytest.approx(total.loss)

    page = submit_form(fitted, PAGE, **FIELDS | {"balance": "x"}).headers["location"]
    fitted.work()
    assert "credit balance" in page_text(failed := fitted.get(page))
    assert 'name="balance" value="x"' in failed.text
