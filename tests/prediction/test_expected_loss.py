"""Expected credit loss beside sums worked by hand, and beside the losses of simulated books."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.prediction.losses import batches
from tests import books
from tests.books import codes, refused

TAPE = books.tape(books.start_stop(subjects=400))
LOANS = pl.DataFrame(
    {
        "id": ["a", "b", "c"],
        "t": 0,
        "x": [-1.0, 0.0, 1.5],
        "balance": [1000.0, 2500.0, 400.0],
        "rate": [0.12, 0.0, 0.3],
        "lgd": [0.4, 0.5, 1.0],
        "left": [9, 3, 6],
        "limit": [1500.0, 2000.0, 400.0],
        "region": ["north", "south", "north"],
    }
)
TERMS = {
    "loss_given_default": "lgd",
    "maturity": {"periods_left": "left"},
    "periods_per_year": 4,
    "at_risk_only": False,
}
ANNUITY = {"balance": "balance", "schedule": "annuity", "rate": "rate"}


@cache
def model(kind="plain"):
    covariate = {"plain": {}, "shaped": {"shape": "auto"}, "joint": {"process": "external"}}[kind]
    method = "joint" if kind == "joint" else "forward_intensity"
    return riskcast.fit(TAPE, books.spec({"column": "x"} | covariate, horizon=4) | {"method": method})


def chances(fitted, loans=LOANS, horizon=9):
    incidence = fitted.score(loans, horizons=range(1, horizon + 1), tail="flat").event_probability.estimate
    return np.diff(incidence, axis=1, prepend=0)


def balances(loan, schedule):
    """At the start of each period, by making the payments one by one."""
    balance, interest, left, found = loan["balance"], loan["rate"] / 4, loan["left"], []
    payment = balance * interest / (1 - (1 + interest) ** -left) if interest else balance / left
    for _ in range(left):
        found.append(balance)
        balance -= {"annuity": payment - balance * interest, "linear": loan["balance"] / left, "bullet": 0}[schedule]
    return np.array(found)


@pytest.mark.parametrize("kind", ["plain", "shaped", "joint"])
@pytest.mark.parametrize("schedule", ["annuity", "linear", "bullet"])
def test_losses_are_the_sums_worked_by_hand(schedule, kind):
    found = model(kind).expected_loss(LOANS, exposure=ANNUITY | {"schedule": schedule}, discount_rate="rate", **TERMS)
    rows, by_period = found.to_frame().iter_rows(named=True), np.zeros(9)
    for loan, own, row in zip(LOANS.iter_rows(named=True), chances(model(kind)), rows, strict=True):
        own, quarters = own[: loan["left"]], np.arange(1, loan["left"] + 1)
        losses = own * balances(loan, schedule) * loan["lgd"] / (1 + loan["rate"]) ** (quarters / 4)
        by_period[: loan["left"]] += losses
        expected = [own[:4].sum(), own.sum(), losses[:4].sum(), losses.sum(), losses.sum()]
        assert_allclose(
            [row[name] for name in ("pd_12m", "pd_lifetime", "loss_12m", "loss_lifetime", "loss")], expected, rtol=1e-6
        )
        assert row["stage"] is None
    assert_allclose([each.loss for each in found.by_period], by_period, rtol=1e-6)
    assert [each.subject_count for each in found.by_period] == [3] * 3 + [2] * 3 + [1] * 3
    assert_allclose(found.total.loss, by_period.sum(), rtol=1e-6)


def test_a_revolving_line_draws_a_share_of_what_is_left_of_its_limit():
    line = model().expected_loss(
        LOANS, exposure={"balance": "balance", "limit": "limit", "conversion_factor": 0.6}, **TERMS
    )
    flat = model().expected_loss(LOANS.with_columns(ead=np.array([1300, 2500, 400])), exposure="ead", **TERMS)
    assert line.to_frame().equals(flat.to_frame())


def simulated(random, loans, months, default=0.02, payoff=0.03):
    """With constant hazards, which a flat tail gets right. A default comes first in a month."""
    x = random.normal(size=loans)
    lives = np.array([random.geometric(-np.expm1(-rate), loans) for rate in (default * np.exp(0.7 * x), payoff)])
    status = np.where(lives.min(axis=0) > months, "current", np.where(lives[0] <= lives[1], "default", "payoff"))
    return pl.DataFrame({"id": range(loans), "x": x, "end": np.minimum(lives.min(axis=0), months), "status": status})


@pytest.mark.slow
def test_the_expected_loss_is_the_mean_loss_of_simulated_books_and_its_interval_covers_that():
    random, spec = np.random.default_rng(0), books.spec("x", time=None, end_time="end", options={"shared_steps": [0]})
    future = simulated(random, 400_000, 24)
    owed = (1 - 1.01 ** -(25.0 - future["end"].to_numpy())) / (1 - 1.01**-24)
    realised = (
        1000 * 0.5 * owed * 1.06 ** -(future["end"].to_numpy() / 12) * (future["status"] == "default").to_numpy()
    ).mean()
    book = pl.DataFrame({"id": range(2000), "x": np.quantile(future["x"], (np.arange(2000) + 0.5) / 2000)})
    terms = {
        "loss_given_default": 0.5,
        "discount_rate": 0.06,
        "maturity": 24,
        "periods_per_year": 12,
        "at_risk_only": False,
    }
    exposure = {"balance": 1000, "schedule": "annuity", "rate": 0.12}
    found = [
        riskcast.fit(simulated(random, 1500, 12), spec).expected_loss(book, exposure=exposure, **terms).total
        for _ in range(60)
    ]
    loss, lower, upper = np.array([(each.loss, each.lower, each.upper) for each in found]).T / 2000
    assert abs(loss.mean() / realised - 1) < 0.02
    assert ((lower < realised) & (realised < upper)).mean() >= 0.88
    assert 0.8 < np.log(upper / lower).mean() / (2 * 1.96 * np.log(loss).std()) < 1.25


@pytest.mark.parametrize("kind", ["plain", "shaped", "joint"])
def test_one_loans_interval_is_that_of_its_pd(kind):
    total = model(kind).expected_loss(LOANS[1:2], exposure=1, **TERMS | {"loss_given_default": 1}).total
    pd = model(kind).score(LOANS[1:2], horizons=[3]).event_probability
    assert_allclose(np.log(total.upper / total.loss), 1.959964 * pd.std_error.item() / pd.estimate.item(), rtol=1e-3)


def history(name, *values, status="current", late=0):
    rows = [{"id": name, "t": t, "x": x, "status": "current", "late": 0, "due": 10} for t, x in enumerate(values)]
    return [*rows[:-1], rows[-1] | {"status": status, "late": late}]


STAGED = pl.DataFrame(
    history("steady", 0.0, 0.0, 0.0)
    + history("worse", -2.0, 0.0, 3.0)
    + history("late", 0.0, 0.0, 0.0, late=30)
    + history("very late", 0.0, 0.0, 0.0, late=95)
    + history("defaulted", 0.0, 0.0, 0.0, status="default")
    + history("written off", 0.0, 0.0, status="default")
    + history("paid", 0.0, 0.0, 0.0, status="payoff")
)
STAGING = {"relative": 1.5, "absolute": 0.01, "arrears": "late", "backstop": 30, "default_at": 90}
BOOK_TERMS = {"exposure": 100, "loss_given_default": 0.5, "maturity": "due", "periods_per_year": 4, "landmark": 2}


def test_each_loan_is_staged_by_a_named_rule_and_takes_its_stages_loss():
    found = model().expected_loss(STAGED, staging=STAGING, **BOOK_TERMS)
    loans = found.to_frame()
    assert loans["id", "stage", "stage_rule"].rows() == [
        ("steady", 1, "performing"),
        ("worse", 2, "pd_increase"),
        ("late", 2, "arrears_backstop"),
        ("very late", 3, "default_by_arrears"),
        ("defaulted", 3, "default"),
    ]
    assert loans["loss"].to_list() == [loans["loss_12m"][0], *loans["loss_lifetime"][1:3], 50, 50]
    assert [(each.name, each.subject_count) for each in found.by_stage] == [("1", 1), ("2", 2), ("3", 2)]
    assert (found.by_stage[2].lower, found.by_stage[2].upper, found.by_period[0].loss) == (100, 100, 100)
    assert_allclose([sum(each.loss for each in parts) for parts in (found.by_stage, found.by_period)], found.total.loss)


@pytest.mark.parametrize("kind", ["plain", "joint"])
def test_the_pd_at_origination_is_for_the_same_remaining_life_given_survival_until_now(kind):
    then = model(kind).score(STAGED.filter(t=0, id="worse"), horizons=[2, 10], tail="flat", include=["exits"])
    expected = np.diff(then.event_probability.estimate).item() / then.still_active.estimate[0, 0]
    loans = model(kind).expected_loss(STAGED, staging=STAGING, **BOOK_TERMS).to_frame()
    assert_allclose(loans.filter(id="worse")["pd_at_origination"].item(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("thresholds", "stage"), [({"relative": 50}, 1), ({"absolute": 0.9}, 1), ({"relative": None}, 2)]
)
def test_a_rise_must_pass_both_thresholds(thresholds, stage):
    loans = model().expected_loss(STAGED, staging=STAGING | thresholds, **BOOK_TERMS).to_frame()
    assert loans.filter(id="worse")["stage"].item() == stage


def test_a_loan_with_no_row_from_its_origination_is_warned_of_unless_the_user_gives_its_pd():
    late = STAGED.filter(t=2, status="current").with_columns(t=5, then=0.01)
    terms = BOOK_TERMS | {"landmark": 5}
    assert "no_origination_row" in codes(model().expected_loss(late, staging={"relative": 2}, **terms).warnings)
    own = model().expected_loss(late, staging={"relative": 2, "origination_pd": "then"}, **terms)
    assert (set(own.to_frame()["stage"]), codes(own.warnings)) == ({2}, ["flat_tail"])


def test_with_no_staging_loans_in_default_are_said_to_be_left_out():
    found = model().expected_loss(STAGED, **BOOK_TERMS)
    assert (found.total.subject_count, found.by_stage, "in_default" in codes(found.warnings)) == (4, [], True)


def listed(*names):
    rows = [STAGED.filter(id=name).to_dicts() for name in names]
    return [{"id": name, "history": own} for name, own in zip(names, rows, strict=True)]


def test_listed_loans_that_have_closed_are_treated_as_a_tapes_are():
    terms = BOOK_TERMS | {"staging": STAGING}
    found = model().expected_loss(listed("steady", "defaulted", "paid"), **terms)
    whole = model().expected_loss(STAGED, **terms).to_frame()
    assert found.to_frame()["id", "stage"].rows() == [("steady", 1), ("defaulted", 3)]
    assert_allclose(found.to_frame()["loss"], whole["loss"][[0, 4]])
    assert "already_closed" in codes(found.warnings)
    with refused("nobody_at_risk", "1 'payoff'"):
        model().expected_loss(listed("paid"), **terms)
    with refused("nobody_at_risk", "`staging`"):
        model().expected_loss(listed("defaulted"), **BOOK_TERMS)


@pytest.mark.parametrize("name", ["defaulted", "very late"])
def test_a_book_may_be_wholly_in_default(name):
    scenarios = [{"name": "loss", "weight": 0.5}, {"name": "^.*$", "weight": 0.5}]
    found = model().expected_loss(listed(name), staging=STAGING, scenarios=scenarios, **BOOK_TERMS)
    assert found.totals()["loss", "lower", "upper"].rows() == [(50, 50, 50)] * 5
    assert found.to_frame()["loss_under_loss"].to_list() == [50]


def test_a_loan_in_default_needs_no_rate_takes_the_books_spellings_and_has_its_own_warnings():
    gone = pl.col("id") == "defaulted"
    book = STAGED.filter(pl.col("id").is_in(["steady", "defaulted"])).with_columns(
        balance=pl.when(pl.col("status") == "current").then(100.0 - 10 * pl.col("t")),
        rate=pl.when(~gone).then(0.05),
        late=pl.when(~gone).then("late"),
        kind=pl.when(gone).then(pl.lit("USED_CAR")).otherwise(pl.lit("used car")),
    )
    overlays = [{"name": "prices", "segment": "Used-Car", "multiplier": 2}]
    terms = BOOK_TERMS | {"exposure": ANNUITY, "discount_rate": "rate", "segment": "kind", "overlays": overlays}
    found = model().expected_loss(book, staging=STAGING, **terms)
    assert [(each.name, each.subject_count) for each in found.by_segment] == [("used car", 2)]
    assert (found.by_stage[-1].loss, found.by_stage[-1].overlay) == (45, 45)
    assert list(map(codes, found.subject_warnings)) == [[], ["blank_at_landmark"]]


def test_seasoning_alone_is_no_rise_in_risk_and_an_age_that_is_a_plain_column_is_warned_of():
    lives = np.ceil(30 * np.random.default_rng(0).weibull(3, 1500)).astype(int)
    rows = [(at, t, t, "default" if t == end else "current") for at, end in enumerate(lives) for t in range(end + 1)]
    tape = pl.DataFrame(rows, ["id", "t", "age", "status"], orient="row")
    terms = BOOK_TERMS | {"maturity": 8, "landmark": 20, "staging": {"relative": 1.5}}
    aged, plain = (
        riskcast.fit(tape, books.spec(age, exits=0, horizon=4)).expected_loss(tape, **terms)
        for age in ({"name": "age", "kind": "time_since_origin"}, "age")
    )
    loans = aged.to_frame().filter(pl.col("stage") < 3)
    assert_allclose(loans["pd_at_origination"], loans["pd_lifetime"], rtol=0.15)
    assert (set(loans["stage"]), codes(aged.warnings)) == ({1}, ["flat_tail"])
    assert "many_in_stage_2" in codes(plain.warnings)


def test_a_new_loan_starts_in_stage_1_whatever_the_scenario():
    scenarios = [{"name": "stress", "weight": 1, "series": {"x": [3.0]}}]
    found = model("joint").expected_loss(LOANS, exposure=1, staging={"relative": 1.1}, scenarios=scenarios, **TERMS)
    assert set(found.to_frame()["stage"]) == {1}


def test_a_bullet_loan_with_a_blank_maturity_is_told_its_life():
    found = model().expected_loss(LOANS.with_columns(left=pl.Series([9, None, 6])), exposure=1, **TERMS).to_frame()
    assert found["periods_left", "warnings"].row(1) == (4, "'left' is blank, so its life is taken as 4 periods.")


def test_overlays_are_shown_apart_from_the_models_figure():
    overlays = [{"name": "floods", "segment": "North", "multiplier": 1.5}, {"name": "model risk", "multiplier": 1.1}]
    plain, found = (
        model().expected_loss(LOANS, exposure="balance", segment="region", overlays=each, **TERMS)
        for each in ([], overlays)
    )
    north, south = (each.loss for each in plain.by_segment)
    assert found.total.loss == plain.total.loss
    assert_allclose([each.amount for each in found.overlays], [0.5 * north, 0.1 * (north + south)])
    assert_allclose([each.overlay for each in found.by_segment], [0.6 * north, 0.1 * south])
    assert_allclose(sum(each.overlay for each in found.by_period), found.to_frame()["overlay"].sum())


def test_scenarios_give_each_loss_and_the_weighted_whole():
    paths = {"base": (0.75, [0.0]), "stress": (0.25, [1.0, 2.0])}
    scenarios = [{"name": name, "weight": weight, "series": {"x": path}} for name, (weight, path) in paths.items()]
    found = model("joint").expected_loss(LOANS, exposure=ANNUITY, scenarios=scenarios, **TERMS)
    alone = [
        model("joint").expected_loss(LOANS, exposure=ANNUITY, scenarios=[each | {"weight": 1}], **TERMS)
        for each in scenarios
    ]
    for own, single in zip(found.by_scenario, alone, strict=True):
        assert_allclose([own.loss, own.lower], [single.total.loss, single.total.lower])
        assert_allclose(found.to_frame()[f"loss_under_{own.name}"], single.to_frame()["loss"])
    assert_allclose(found.total.loss, 0.75 * alone[0].total.loss + 0.25 * alone[1].total.loss)
    stressed = model("joint").score(LOANS[:1], horizons=[9], tail="flat", scenario={"x": [1.0, 2.0]})
    assert_allclose(alone[1].to_frame()["pd_lifetime"][0], stressed.event_probability.estimate.item(), rtol=1e-6)


def test_batches_and_a_sampled_gradient_change_next_to_nothing(monkeypatch):
    book = TAPE.with_columns(balance=pl.col("x").clip(-3, 3).exp() * 100, due=12)
    terms = BOOK_TERMS | {"exposure": "balance", "segment": "grade", "staging": {"relative": 1.2}, "landmark": 4}
    whole = model().expected_loss(book, **terms)
    monkeypatch.setattr(batches, "_POINTS_AT_ONCE", 200)
    monkeypatch.setattr(type(model()._fitted), "TYPICAL_ROWS", 80)
    parts = model().expected_loss(book, **terms)
    columns = ("loss", "pd_at_origination")
    assert_allclose(parts.to_frame()[columns], whole.to_frame()[columns], rtol=1e-9)
    assert_allclose(parts.total.upper - parts.total.lower, whole.total.upper - whole.total.lower, rtol=0.03)


def test_on_a_calendar_a_maturity_may_be_a_date_or_a_count_that_runs_down():
    dated = riskcast.fit(books.month_ends(TAPE), books.spec("x", period="month", options={"shock": "none"}))
    loan = books.one({"t": "2024-01-31", "x": 0.0, "due": "2025-01-31", "left": 12}, landmark="2024-03-31")
    asked = ("due", "left", {"periods_left": "left"}, 10)
    found = [dated.expected_loss(loan, exposure=1, loss_given_default=1, maturity=each).to_frame() for each in asked]
    assert [each["periods_left"].item() for each in found] == [10] * 4


def test_with_no_maturity_a_life_is_assumed_with_a_warning():
    found = model().expected_loss(LOANS, exposure="balance", **TERMS | {"maturity": None})
    assert (set(found.to_frame()["periods_left"]), codes(found.warnings)) == ({4}, ["no_maturity"])


@pytest.mark.parametrize(
    ("column", "changes", "code", "phrases"),
    [
        ({"balance": -5.0}, {}, "out_of_bounds", ["'balance'", "credit balance"]),
        ({"rate": 12.0}, {}, "out_of_bounds", ["'rate'", "percentages"]),
        ({"lgd": 45.0}, {}, "out_of_bounds", ["'lgd'", "0.45"]),
        ({"balance": None}, {}, "blank_column", ["'balance'"]),
        ({"left": None}, {}, "invalid_request", ["`maturity`", "blank"]),
        ({"left": 9999}, {"exposure": "balance"}, "horizon_too_long", ["'left'", "'a'"]),
        ({"late": None}, {"staging": {"arrears": "late", "backstop": 1}}, "blank_column", ["'late'", "Write 0"]),
        ({}, {"overlays": [{"name": "o", "multiplier": 0.2}] * 2}, "invalid_request", ["whole loss"]),
        ({}, {"discount_rate": 5}, "invalid_request", ["`discount_rate`", "percentage"]),
        ({}, {"exposure": ANNUITY | {"rate": 7}}, "invalid_request", ["rate", "percentage"]),
        ({}, {"exposure": {"balance": "balance", "schedule": "annuity"}}, "invalid_request", ["needs its interest"]),
        ({}, {"maturity": None}, "invalid_request", ["`maturity`"]),
        ({}, {"periods_per_year": None}, "invalid_request", ["`periods_per_year`"]),
        ({}, {"scenarios": [{"name": "a", "weight": 0.6}, {"name": "b", "weight": 0.6}]}, "invalid_request", ["1.2"]),
        ({}, {"staging": {"backstop": 30}}, "invalid_request", ["`arrears`"]),
        (
            {},
            {"segment": "region", "overlays": [{"name": "o", "segment": "east", "multiplier": 2}]},
            "invalid_request",
            ["'east'", "'north'"],
        ),
    ],
)
def test_bad_input_is_named(column, changes, code, phrases):
    with refused(code, *phrases):
        model().expected_loss(LOANS.with_columns(**column), **{"exposure": ANNUITY} | TERMS | changes)
