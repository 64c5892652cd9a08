import inspect
import json
import subprocess
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import riskcast
from benchmarks import shocked_books
from riskcast.io.reading import FileOptions
from riskcast.spec.losses import Losses
from riskcast_service.cli import flags, predictions
from tests import books
from tests.api import BOOK, SPEC
from tests.io.forms import workbook
from tests.methods.joint import designs
from tests.service.commands import printed_rows, run_command


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.with_columns(pl.col("id").replace("s0", "=[bold]\x1b[2J")).write_csv("book.csv")
    Path("spec.json").write_text(json.dumps(SPEC), encoding="utf-16")

    return partial(run_command, monkeypatch, capsys)


def test_fit_and_score_need_no_server(run):
    model = riskcast.fit("book.csv", SPEC)
    code, printed = run("fit book.csv --spec spec.json")
    assert code == 0
    assert f"{model.coefficients().filter(term='x')['estimate'][0]:.4g}" in printed.out
    assert "fitting..." in printed.err
    assert "Read book.csv as CSV, encoding 'utf-8', separator ',', decimal '.', header row 1." in printed.out

    code, printed = run("score book.csv --landmark 3 --horizons 1,3 --include rmrl --out scores.csv")
    expected = model.score("book.csv", landmark=3, horizons=[1, 3], include=["rmrl"])
    written = pl.read_csv("scores.csv")
    assert code == 0
    assert f"{expected.event_probability.estimate[0, 1]:.4f}" in printed.out
    assert "=[bold]?[2J" in printed.out
    assert "that had already closed" in printed.err
    assert written["id"][0].startswith("'=")
    assert_allclose(written["rmrl"], expected.rmrl.estimate.ravel())

    run("score book.csv --landmark 3 --at-risk-only --out scores.parquet")
    assert_allclose(
        pl.read_parquet("scores.parquet").sort("id", "horizon").drop("id", "landmark", "warnings"),
        books.curves(model.score("book.csv", landmark=3, at_risk_only=True)),
    )


@pytest.mark.parametrize(("flag", "steps"), [("", [0, 2, 4]), ("--all-steps", [0, 1, 2, 3, 4])])
def test_fit_prints_the_summary_and_says_when_steps_are_left_out(run, flag, steps):
    Path("spec.json").write_text(json.dumps(books.spec("x", horizon=5, exits=1)))
    printed = run(f"fit book.csv --spec spec.json {flag}")[1]
    for row in riskcast.load("model.riskcast").summary().filter(term="x").iter_rows(named=True):
        cells = "{step} {estimate:.4g} {std_error:.2g} {hazard_ratio:.4g} {lower:.4g} {upper:.4g}".format(**row).split()
        cells.append("<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}")
        assert (cells in [line[-7:] for line in printed_rows(printed)]) == (row["step"] in steps)
    assert ("--all-steps prints them all" in printed.out) == (not flag)


@pytest.fixture
def saved_model(run):
    BOOK.with_columns(balance=100 + pl.col("flag"), share=0.4, due=5).write_csv("book.csv")
    model = riskcast.fit("book.csv", SPEC)
    model.save("model.riskcast")
    return model


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--landmark 3", {"landmark": 3}),
        ("--all-open", {"at_risk_only": False}),
        (
            "--landmark 3 --horizons 1,4 --tail flat --level 0.8 --maturity due --method analytic --shock none",
            {"landmark": 3, "horizons": [1, 4], "tail": "flat", "level": 0.8, "maturity": "due", "method": "analytic"},
        ),
        (
            "--landmark 3 --draws 300 --seed 4 --quantiles 0.5,0.9 --exposure 250 --loss-given-default share",
            {"landmark": 3, "draws": 300, "seed": 4, "quantiles": [0.5, 0.9]}
            | {"losses": {"exposure": 250, "loss_given_default": "share"}},
        ),
        (
            "--landmark 3 --segment grade --exposure balance --loss-given-default 0.45 --discount-rate 0.1 "
            "--periods-per-year 12 --tail-level 0.9",
            {
                "landmark": 3,
                "segment": "grade",
                "losses": {"exposure": "balance", "loss_given_default": 0.45}
                | {"discount_rate": 0.1, "periods_per_year": 12, "tail_level": 0.9},
            },
        ),
    ],
    ids=["at risk", "all open", "intervals", "draws and a fixed exposure", "discounted losses by segment"],
)
def test_portfolio_writes_the_librarys_results(run, saved_model, line, options):
    assert run(f"portfolio book.csv {line} --out results.parquet")[0] == 0
    assert_frame_equal(pl.read_parquet("results.parquet"), saved_model.portfolio("book.csv", **options).to_frame())


def test_portfolio_prints_events_losses_and_warnings(run, saved_model):
    printed = run("portfolio book.csv --landmark 3 --segment grade --exposure 1 --loss-given-default 0.5")[1]
    losses = {"exposure": 1, "loss_given_default": 0.5}
    expected = saved_model.portfolio("book.csv", landmark=3, segment="grade", losses=losses)
    assert f"Events among {expected.subject_count} subjects, from 3" in printed.out
    for row in expected.to_frame().fill_null("(all)").iter_rows(named=True):
        for form in (
            "{segment} {horizon} {expected:.2f} {lower} to {upper}",
            "{segment} {horizon} {loss_expected:.2f} {loss_lower:.2f} to {loss_upper:.2f} {loss_value_at_risk:.2f} "
            "{loss_expected_shortfall:.2f}",
        ):
            assert form.format(**row).split() in printed_rows(printed)
    assert "takes subjects as independent" in printed.err


@pytest.mark.parametrize("line", ["--exposure balance", "--discount-rate 0", "--quantiles half"])
def test_portfolio_refuses_incomplete_or_malformed_flags(run, saved_model, line):
    code, printed = run(f"portfolio book.csv --landmark 3 {line}")
    assert (code, "Invalid value" in printed.err) == (2, True)


def test_portfolio_has_a_flag_for_each_of_the_librarys_arguments():
    arguments = inspect.signature(riskcast.Model.portfolio).parameters.keys() - {"self", "losses"}
    assert inspect.signature(predictions.portfolio).parameters.keys() >= arguments | Losses.model_fields.keys()


def test_flags_choose_the_sheets_of_the_data_and_of_a_joined_table(run):
    loans = BOOK.group_by("id", maintain_order=True).first()["id", "grade"]
    sheets = {"Reports": BOOK.drop("grade"), "Loans": loans}
    Path("book.xlsx").write_bytes(workbook({name: [each.columns, *each.rows()] for name, each in sheets.items()}))
    joins = [{"dataset": "loans", "subject": "id", "columns": ["grade"]}]
    Path("spec.json").write_text(json.dumps(SPEC | {"joins": joins}))
    data = "book.xlsx --sheet Reports --table loans=book.xlsx --table loans:sheet=Loans --table loans:header-row=1"
    assert "Read book.xlsx as xlsx, sheet 'Loans'" in run(f"fit {data} --spec spec.json")[1].out
    merged = riskcast.fit(BOOK, SPEC)
    assert_allclose(books.estimates(riskcast.load("model.riskcast")), books.estimates(merged))
    run(f"score {data} --landmark 3 --out scores.csv")
    assert_allclose(pl.read_csv("scores.csv")["survival"], merged.score(BOOK, landmark=3).to_frame()["survival"])
    assert run(f"backtest {data} --spec spec.json --landmarks 2 --horizons 1")[0] == 0
    for table in ("loans", "loans:sheet=Loans", "loans:shet=Loans", "a=b --table a=c"):
        assert run(f"fit book.csv --spec spec.json --table {table}")[0] == 2


def test_the_flags_of_a_file_are_the_librarys_options():
    assert list(flags._FILE_FLAGS) == [field.name for field in fields(FileOptions)]


def test_a_backtest_needs_no_server(run):
    code, printed = run("backtest book.csv --spec spec.json --landmarks 2,3 --horizons 2 --out trials.csv")
    report = riskcast.backtest("book.csv", SPEC, landmarks=[2, 3], horizons=[2])
    assert (code, f"{report.horizons[0].auc:.3f}" in printed.out) == (0, True)
    assert_allclose(pl.read_csv("trials.csv")["expected"], report.trials_frame()["expected"])


def test_a_backtest_prints_its_segments_and_its_differences_from_another_spec(run):
    Path("other.json").write_text(json.dumps(other := SPEC | {"covariates": []}))
    printed = run(
        "backtest book.csv --spec spec.json --landmarks 2 --horizons 2 --segment grade --compare-with other.json"
    )[1]
    report = riskcast.backtest("book.csv", SPEC, landmarks=[2], horizons=[2], segment="grade", compare_with=other)
    gap, segment = report.comparison.differences[0], report.segments[0]
    assert f"{gap.difference:.3g} ({gap.lower:.3g}, {gap.upper:.3g})" in printed.out
    assert f"{segment.observed:.3g} ({segment.observed_lower:.3g}, {segment.observed_upper:.3g})" in printed.out


def test_a_saved_models_partial_effects_are_printed_and_written(run):
    run("fit book.csv --spec spec.json")
    printed = run("effects --covariate x --steps 0,1 --out curves.parquet")[1]
    expected = riskcast.load("model.riskcast").partial_effects("x", steps=[0, 1])
    assert_frame_equal(pl.read_parquet("curves.parquet"), expected)
    assert "{:.3g} ({:.3g}, {:.3g})".format(*expected["hazard_ratio", "lower", "upper"].row(0)) in printed.out


@pytest.mark.slow
def test_simulated_histories_are_fitted_and_scored_under_a_scenario(run):
    plan = designs.design("price", "walk", "late", at_end=["late"], periods=6)
    Path("design.json").write_text(plan.model_dump_json())
    Path("scenario.json").write_text('{"price": [95, 92]}')
    assert run("simulate design.json --subjects 200 --seed 2 --out lives.csv --spec-out joint.json")[0] == 0
    assert pl.read_csv("lives.csv").equals(riskcast.simulate(plan, 200, seed=2))

    printed = run("fit lives.csv --spec joint.json --seed 1")[1]
    model = riskcast.fit("lives.csv", plan.spec(), seed=1)
    assert "reversion" in printed.out
    assert all(f"{ratio:.4g}" in printed.out for ratio in model.summary()["hazard_ratio"])
    run("score lives.csv --landmark 4 --horizons 2 --scenario scenario.json --include future_count --out scores.csv")
    expected = model.score("lives.csv", landmark=4, horizons=[2], scenario={"price": [95]}, include=["future_count"])
    assert_allclose(pl.read_csv("scores.csv")["future_count"], expected.future_count.estimate.ravel())
    run("portfolio lives.csv --landmark 4 --horizons 2 --scenario scenario.json --draws 100 --out events.parquet")
    expected = model.portfolio("lives.csv", landmark=4, horizons=[2], scenario={"price": [95]}, draws=100)
    assert_frame_equal(pl.read_parquet("events.parquet"), expected.to_frame())


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("fit absent.csv --spec spec.json", "Cannot open 'absent.csv': No such file"),
        ("fit absent.csv --spec spec.json --table a=book.csv --out book.csv", "would overwrite"),
        ("fit book.csv --spec book.csv", "not valid JSON"),
        ("fit spec.json --spec spec.json", "Error: "),
        ("fit book.csv --spec spec.json --out book.csv", "would overwrite"),
        ("fit book.csv --spec spec.json --out absent/model", "does not exist"),
        ("fit book.csv --spec spec.json --encoding utf-32", "cannot be read as"),
        ("simulate spec.json --out lives.csv", "periods"),
        ("simulate spec.json --out lives.csv --spec-out spec.json", "would overwrite"),
        ("score book.csv --model spec.json", "not a Riskcast model"),
        ("score book.csv --model spec.json --out scores.xlsx", ".csv or .parquet"),
        ("portfolio book.csv --model spec.json --out book.csv", "would overwrite"),
    ],
)
def test_a_refused_command_gives_its_cause_without_writing_a_file(run, line, phrase):
    assert phrase in run(line)[0]
    assert {path.name for path in Path().iterdir()} == {"book.csv", "spec.json"}


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-c", "from riskcast_service.cli.app import main; main()", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "serve" in result.stdout
    assert "typer" in result.stderr
    assert [name for name in ("numpy", "scipy", "polars", "numba") if name in result.stderr] == []


def test_the_commands_show_the_credit_cycle_and_follow_its_basis(run):
    shocked_books.tape(800, 18, 0.6, 0.9, 0).write_csv("tape.csv")
    Path("spec.json").write_text(json.dumps(shocked_books.SPEC))
    printed, model = run("fit tape.csv --spec spec.json")[1], riskcast.load("model.riskcast")
    latest = next(each for each in model.diagnostics.cycle if each.time == 18)
    assert f"{latest.estimate:.2f} ({latest.lower:.2f} to {latest.upper:.2f}) at 18" in printed.out
    for command, predict in (("score", model.score), ("portfolio", model.portfolio)):
        for cycle, words in (("current", "point-in-time"), ("long_run", "through-the-cycle")):
            assert f"This is {words} risk" in run(f"{command} tape.csv --cycle {cycle} --out out.parquet")[1].out
            assert_frame_equal(pl.read_parquet("out.parquet"), predict("tape.csv", cycle=cycle).to_frame())


def test_a_backtest_prints_the_last_window_rule_beside_the_model(run):
    shocked_books.tape(800, 18, 0.6, 0.9, 0).write_csv("tape.csv")
    Path("spec.json").write_text(json.dumps(shocked_books.SPEC))
    printed = run("backtest tape.csv --spec spec.json --landmarks 14 --horizons 3")[1]
    (summary,) = riskcast.backtest("tape.csv", shocked_books.SPEC, landmarks=[14], horizons=[3]).horizons
    assert f"{summary.quantile_score:.3f} ({summary.rule_quantile_score:.3f})" in printed.out
    assert f"{summary.width:.1f} ({summary.rule_width:.1f})" in printed.out
