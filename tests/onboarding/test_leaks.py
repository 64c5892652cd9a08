import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks import leak_warnings
from riskcast.onboarding.hindsight_names import hindsight_hint
from riskcast.onboarding.joint_leaks import _fit
from tests.books import codes

JOINT = "leak_of_several_columns"
LOANS, LOAN_SPEC, HONEST, _PLANTED = leak_warnings.closed_loans(1500, 0)
TOTALS = {name: values for each in _PLANTED for name, values in each.items()}
MEANINGS = {"event": "default", "exits": "paid", "active": "open", "status": "status", "end_time": "months"}
DEATHS = {"event": 1, "active": 0, "status": "dead", "end_time": "stop"}


def loans(**columns):
    usual = {name: HONEST[name] for name in ("amount", "rate", "score")}
    return LOANS.with_columns(pl.Series(name, values) for name, values in (usual | columns).items())


def reasons(draft, offered):
    return {each.column: each.reason for each in draft.columns if each.offered == offered}


def leaks(rows, spec, *columns):
    report = riskcast.check(rows, spec | {"covariates": [{"column": name} for name in columns]})
    return {each.column: each for each in report.warnings if each.code.startswith("leak")}


def cohort(size=1500):
    """A stroke hastens death, and angina has no bearing on it."""
    random = np.random.default_rng(0)
    x, stroke, angina = random.normal(size=size), random.exponential(50, size), random.exponential(25, size)
    death = np.minimum(random.exponential(60 * np.exp(-0.6 * x)), stroke + random.exponential(5, size))
    stop = np.minimum(death, random.uniform(20, 25, size))
    flags = {"dead": death == stop, "a": stroke < stop, "b": angina < stop, "d": x + random.normal(size=size) > 1}
    numbers = {"id": np.arange(size), "stop": stop, "x": x, "c": np.minimum(angina, stop)}
    return pl.DataFrame(numbers | {name: each.astype(int) for name, each in flags.items()})


@pytest.mark.parametrize(
    ("make", "unseen"),
    [
        (leak_warnings.loans, {"a score shifted 2 deviations", "a final count alone"}),
        (leak_warnings.patients, {"its flag alone", "a relapse's flag alone"}),
        (leak_warnings.closed_loans, {"late fees"}),
    ],
)
@pytest.mark.slow
def test_planted_leaks_are_flagged_and_strong_legitimate_covariates_are_not(make, unseen):
    rows, spec, legitimate, planted = make(600, 0)
    warned = leak_warnings.warned_of(rows, spec, legitimate, planted)
    assert warned - unseen == {name for each in planted for name in each} - unseen


def test_a_draft_leaves_out_totals_at_closing_whatever_their_names():
    names = ("total paid", "principal repaid", "interest paid", "recoveries", "balance at the end")
    book = loans(**{f"v{'abcde'[at]}": TOTALS[name] for at, name in enumerate(names)})
    draft = riskcast.suggest(book, **MEANINGS)
    assert reasons(draft, offered=False).keys() == {"va", "vb", "vc", "vd", "ve"}
    assert not any(code.startswith("leak") for code in codes(riskcast.check(book, draft.spec).warnings))


def test_columns_that_are_too_good_together_are_named():
    book = loans(sum_in=TOTALS["total paid"])
    assert not leaks(book, LOAN_SPEC, "sum_in", "score")
    ((name, warning),) = leaks(book, LOAN_SPEC, "amount", "sum_in", "score").items()
    assert (name, warning.code, warning.field) == ("sum_in", JOINT, "covariates[1]")
    assert "together with 'amount'" in warning.detail
    draft = riskcast.suggest(book, **MEANINGS)
    assert "together with 'amount'" in reasons(draft, offered=False)["sum_in"]
    assert [each.column for each in draft.warnings if each.code == JOINT] == ["sum_in"]


def test_several_weak_leaks_are_too_good_together():
    random, lost = np.random.default_rng(0), (LOANS["status"] == "default").to_numpy()
    book = loans(**{name: 1.6 * lost + random.normal(size=len(lost)) for name in "uvwz"})
    assert not leaks(book, LOAN_SPEC, "u", "score")
    found = list(leaks(book, LOAN_SPEC, "amount", *"uvwz").values())
    assert found[0].code == JOINT
    assert all(any(f"'{name}'" in each.detail for each in found) for name in "uvwz")
    assert "amount" not in {each.column for each in found}


def test_many_columns_of_noise_in_a_small_table_are_not_too_good():
    noise = {f"n{at}": each for at, each in enumerate(np.random.default_rng(0).normal(size=(90, 60)))}
    book = pl.DataFrame(noise).with_columns(LOANS.head(60)).with_columns(status=pl.Series(["default", "paid"] * 30))
    assert not leaks(book, LOAN_SPEC, *noise)


def test_the_terms_of_a_difference_are_found_though_neither_says_much_alone():
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(300, 20)), random.normal(size=300)
    matrix[:, 7] = matrix[:, 3] + 0.02 * target
    chosen, predicted = _fit(matrix, target, matrix)
    assert sorted(chosen) == [3, 7]
    np.testing.assert_allclose(predicted, target, atol=1e-8)


@pytest.mark.parametrize("meanings", [DEATHS, {"status": "dead", "end_time": "stop"}])
def test_a_draft_leaves_out_the_flags_and_times_of_other_outcomes(meanings):
    left_out = reasons(riskcast.suggest(cohort(), **meanings), offered=False)
    assert left_out.keys() == {"a", "b", "c"}
    assert "happened later" in left_out["a"]


def test_a_check_warns_of_the_flags_and_times_of_other_outcomes():
    data = {"subject": "id", "end_time": "stop", "status": "dead", "active_codes": [0]}
    spec = {"data": data, "event": {"name": "death", "codes": [1]}, "period": 1, "horizon": 2}
    found = leaks(cohort(), spec, *"xabcd")
    assert found.keys() == {"a", "b", "c"}
    assert "whose time seems to be 'c'" in found["b"].detail
    assert "never passes the end of follow-up" in found["c"].detail


def test_an_outcome_that_may_come_before_or_after_the_event_is_found_by_their_shared_censoring():
    random = np.random.default_rng(0)
    (first, second), seen = random.exponential(30, (2, 400)), random.uniform(5, 40, 400)
    book = cohort(400).with_columns(
        stop=np.minimum(first, seen), dead=1 * (first < seen), c=np.minimum(second, seen), b=1 * (second < seen)
    )
    assert reasons(riskcast.suggest(book.drop("a"), **DEATHS), offered=False).keys() == {"b", "c"}


@pytest.mark.filterwarnings("error")
def test_subjects_that_are_all_followed_for_one_period_can_be_screened():
    data = {"subject": "id", "time": "day", "status": "dead", "active_codes": [0], "status_lead": 1}
    spec = {"data": data, "event": {"name": "death", "codes": [1]}, "period": 1, "horizon": 1}
    book = cohort().with_columns(day=0, copy="dead")
    assert leaks(book, spec, "x", "d", "copy").keys() == {"copy"}


def test_a_word_in_a_name_does_not_drop_an_honest_column():
    names = ("inq_last_6mths", "mths_since_last_delinq", "ever_smoked", "prior_default", "heart_failure", "er_status")
    book = loans(**{name: HONEST["inquiries"] + at for at, name in enumerate(names)})
    draft = riskcast.suggest(book, **MEANINGS)
    assert not reasons(draft, offered=False)
    assert {name for name, reason in reasons(draft, offered=True).items() if "?" in reason} == set(names[2::2])
    assert not leaks(book, LOAN_SPEC, *names)


def test_a_telling_name_adds_to_weak_evidence():
    book = loans(total_late_fees=TOTALS["late fees"], relapse=np.arange(1500) % 2)
    left_out = reasons(riskcast.suggest(book, **MEANINGS), offered=False)
    assert "goes with the event" in left_out["total_late_fees"]
    assert "its values do not show it; was it known" in left_out["relapse"]
    assert leaks(book, LOAN_SPEC, "total_late_fees", "relapse").keys() == {"total_late_fees"}


@pytest.mark.parametrize("name", ["total_acc", "tot_cur_bal", "pub_rec", "wt.loss", "family_history_death", "status"])
def test_common_honest_names_hint_nothing(name):
    assert hindsight_hint(name) is None


@pytest.mark.parametrize("rate", [0.02, 0.002])
def test_a_marker_that_only_the_last_exam_measured_is_offered(rate):
    stop = np.minimum(np.random.default_rng(0).exponential(1 / rate, 1500), 24)
    book = cohort().select("id", "x", stop=stop, dead=(stop < 24).astype(int))
    book = book.join(pl.DataFrame({"day": [0, 6, 12]}), how="cross").filter(pl.col("day") < pl.col("stop"))
    book = book.with_columns(x=pl.when(day=12).then("x"))
    assert "unknown on" in reasons(riskcast.suggest(book, time="day", **DEATHS), offered=True)["x"]
