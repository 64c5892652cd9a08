"""How results show themselves at the prompt and in a notebook."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import riskcast
from riskcast import examples
from riskcast.io.display import Display
from tests import books

MARKUP = "<script>x&y</script>"
SUBJECTS = 100_000


@pytest.fixture(scope="module")
def results():
    """Of every kind, for many subjects, with markup in an id, a segment, a covariate and the event's name."""
    frame = books.start_stop().rename({"x": MARKUP})
    spec = books.spec(MARKUP, "flag", end_time="stop") | {"event": {"name": MARKUP, "codes": ["default"]}}
    model = riskcast.fit(frame, spec)
    many = pl.DataFrame({"n": range(SUBJECTS), MARKUP: np.linspace(-9, 9, SUBJECTS)}).with_columns(
        id=pl.format(MARKUP + "{}", "n"), region=pl.format(MARKUP + "{}", pl.col("n") % 8), t=0, flag=1
    )
    scores = model.score(many, include=["reasons", "exits"])
    losses = {"exposure": 1000, "loss_given_default": 0.4}
    portfolio = model.portfolio(
        many, at_risk_only=False, segment="region", losses=losses, quantiles=[0.9], method="analytic"
    )
    backtest = riskcast.backtest(frame, spec, landmarks=[2], folds=2)
    return {
        "model": model,
        "diagnostics": model.diagnostics,
        "scores": scores,
        "interval": scores.survival,
        "reasons": scores.reasons,
        "portfolio": portfolio,
        "segment": portfolio.segments[0],
        "events": portfolio.events,
        "losses": portfolio.losses,
        "quantile": portfolio.losses.quantiles[0],
        "shares": portfolio.events.variance_shares,
        "drift": model.drift(many, at_risk_only=False),
        "backtest": replace(backtest, trials=backtest.trials * 1000),
    }


def table_of(result):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


def test_every_result_is_short_however_many_subjects_it_has(results):
    assert len(results["scores"].ids) == SUBJECTS
    for name, result in results.items():
        assert 2 <= len(repr(result).splitlines()) <= 25, name
        assert len(repr(result)) < 2000, name
        assert len(result._repr_html_()) < 4000, name


@pytest.mark.parametrize("name", ["model", "diagnostics", "scores", "reasons", "portfolio", "segment", "drift"])
def test_markup_in_a_name_stays_text(results, name):
    page = ElementTree.fromstring(results[name]._repr_html_())
    assert MARKUP in "".join(page.itertext())
    assert not list(page.iter("script"))


def test_markup_stays_text_in_every_part_of_a_display():
    display = Display(MARKUP, {MARKUP: MARKUP}, pl.DataFrame({MARKUP: [MARKUP]}), [riskcast.Notice(MARKUP, MARKUP)])
    assert "".join(ElementTree.fromstring(display.html()).itertext()).count(MARKUP) == 7


def test_control_codes_do_not_reach_the_terminal():
    assert Display("a\x1b[2J\nb").text() == r"a\x1b[2J\nb"


def test_what_is_cut_is_counted():
    table = pl.DataFrame(np.zeros((1012, 13)))
    text = Display("x" * 10**6, {"names": ["y" * 10**6] * 50}, table, [riskcast.Notice("a", "b")] * 7).text()
    assert len(text) < 2500
    for phrase in ("50 in all", "1,000 more rows", "3 more columns", "2 more warnings"):
        assert phrase in text


def test_many_subjects_are_shown_at_the_last_horizon(results):
    scores, (_, first, second, *_) = results["scores"], table_of(results["scores"])
    assert (first[0], second[0], second[2]) == (*scores.ids[:2], "3")
    event = scores.event_probability
    expected = [event.estimate[1, 2], event.lower[1, 2], event.upper[1, 2]]
    assert [float(cell) for cell in second[3:]] == pytest.approx(expected, rel=1e-3)


def test_one_subject_is_shown_at_every_horizon(results):
    scores = results["model"].score(books.one({"t": 0, MARKUP: 0, "flag": 1}))
    assert [row[2] for row in table_of(scores)] == ["horizon", "1", "2", "3"]


def test_a_model_shows_the_hazard_ratios_of_the_coming_period(results):
    head, first, *_ = table_of(results["model"])
    expected = results["model"].summary().filter(step=0, term=MARKUP)["hazard_ratio"][0]
    assert float(first[head.index("hazard_ratio")]) == pytest.approx(expected, rel=1e-3)


def test_a_result_shows_its_warnings(results):
    assert "Warning (assumes_independence): The interval takes subjects as independent" in repr(results["portfolio"])


@pytest.mark.parametrize("method", ["forward_intensity", "joint"])
def test_a_model_without_covariates_is_shown(method):
    model = riskcast.fit(examples.pbc(), examples.pbc_spec() | {"method": method, "covariates": []})
    assert "140 death" in repr(model)
    assert "140 death" in repr(model.diagnostics)
    assert "312 subjects" in repr(model.score(examples.pbc(), landmark=0, include=["reasons"]).reasons)


def test_a_specs_repr_rebuilds_it_and_leaves_out_the_defaults():
    spec = riskcast.Spec(**examples.loan_spec() | {"options": {"shock": "none"}})
    assert eval(repr(spec), {"Spec": riskcast.Spec}) == spec
    assert "None" not in repr(spec)
    assert "penalty" not in repr(spec)
