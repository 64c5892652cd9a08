import inspect
import json
import math
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import riskcast
from riskcast import InputError, examples
from riskcast.spec.losses import Exposure, Staging
from riskcast_service.cli import predictions
from riskcast_service.cli.demo_files import write_demo_files
from riskcast_service.cli.scenario_files import read_scenarios
from tests.io.forms import workbook
from tests.service.commands import printed_rows, run_command

TAPE = examples.synthetic_loans(500, economy=True).with_columns(left=20, line=40_000, then=0.02)
TABLES = {"economy": examples.synthetic_economy()}
GRADED = examples.loan_spec(economy=True) | {"horizon": 12}
FLAT = "expected-loss loans.parquet --exposure balance --loss-given-default 0.4"


@pytest.fixture(scope="module")
def fitted():
    return riskcast.fit(TAPE, examples.loan_spec())


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return partial(run_command, monkeypatch, capsys)


@pytest.fixture
def model(run, fitted):
    TAPE.write_parquet("loans.parquet")
    fitted.save("model.riskcast")
    return fitted


@pytest.mark.parametrize(
    ("line", "options"),
    [
        (
            "--maturity maturity --schedule annuity --rate interest_rate --discount-rate interest_rate "
            "--relative 1.5 --absolute 0.02 --arrears missed_in_a_row --backstop 1 --default-at 2",
            {
                "maturity": "maturity",
                "exposure": {"balance": "balance", "schedule": "annuity", "rate": "interest_rate"},
                "discount_rate": "interest_rate",
                "staging": {"relative": 1.5, "absolute": 0.02, "arrears": "missed_in_a_row"}
                | {"backstop": 1, "default_at": 2},
            },
        ),
        (
            "--periods-left left --limit line --conversion-factor 60% --relative 2 --origination-pd then",
            {
                "maturity": {"periods_left": "left"},
                "exposure": {"balance": "balance", "limit": "line", "conversion_factor": 0.6},
                "staging": {"relative": 2, "origination_pd": "then"},
            },
        ),
        (
            "--maturity 18 --landmark 2023-12-31 --level 0.8 --cycle long_run --segment region "
            "--overlay floods:north=1.5 --overlay caution=1.1",
            {"maturity": 18, "landmark": "2023-12-31", "level": 0.8, "cycle": "long_run", "segment": "region"}
            | {
                "overlays": [
                    {"name": "floods", "segment": "north", "multiplier": 1.5},
                    {"name": "caution", "multiplier": 1.1},
                ]
            },
        ),
    ],
    ids=["staged annuities", "revolving lines", "overlays"],
)
@pytest.mark.slow
def test_expected_loss_prints_and_writes_the_librarys_results(run, model, line, options):
    code, printed = run(f"{FLAT} {line} --out each.parquet --totals-out totals.parquet")
    expected = model.expected_loss(TAPE, **{"exposure": "balance", "loss_given_default": 0.4} | options)
    assert code == 0
    assert_frame_equal(pl.read_parquet("each.parquet"), expected.to_frame())
    assert_frame_equal(pl.read_parquet("totals.parquet"), expected.totals())
    for row in expected.totals().filter(pl.col("by") != "period").iter_rows(named=True):
        cells = "{name} {subject_count} {exposure:,.0f} {loss:,.0f} {lower:,.0f} to {upper:,.0f}".format(**row)
        assert cells.split() in [each[:-1] for each in printed_rows(printed)]
    assert all(each.detail in printed.err for each in expected.warnings)
    assert all(f"{each.amount:,.0f}" in printed.out for each in expected.overlays)


def test_expected_loss_has_a_flag_for_each_of_the_librarys_arguments():
    arguments = inspect.signature(riskcast.Model.expected_loss).parameters.keys() | Staging.model_fields.keys()
    arguments |= Exposure.model_fields.keys() | {"overlay", "periods_left"}
    flags = inspect.signature(predictions.expected_loss).parameters.keys()
    assert flags >= arguments - {"self", "staging", "overlays", "balance"}


@pytest.mark.parametrize(
    "line",
    [
        "expected-loss loans.parquet",
        f"{FLAT} --rate 0.05",
        f"{FLAT} --maturity maturity --periods-left left",
        f"{FLAT} --overlay floods",
        f"{FLAT} --overlay floods=20%",
        "portfolio loans.parquet --schedule linear",
        "portfolio loans.parquet --tail-level 0.9",
    ],
)
def test_incomplete_or_doubtful_flags_are_refused(run, model, line):
    code, printed = run(line)
    assert (code, "Invalid value" in printed.err) == (2, True)


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("--discount-rate 7", "not a percentage"),
        ("--backstop 1", "the column of `arrears`"),
        ("--out same.csv --totals-out same.csv", "--totals-out would overwrite"),
        ("--scenarios futures.csv --out futures.csv", "--out would overwrite"),
        ("--totals-out totals.xlsx", "--totals-out must end"),
    ],
)
def test_a_refused_provision_writes_nothing(run, model, line, phrase):
    Path("futures.csv").write_text("scenario,weight,period\nbase,1,1")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert phrase in run(f"{FLAT} {line}")[0]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture(scope="module")
def graded():
    return riskcast.fit(TAPE, GRADED, tables=TABLES)


@pytest.fixture
def futures(run, graded):
    TAPE.write_parquet("loans.parquet")
    graded.save("model.riskcast")
    write_demo_files(Path())
    return read_scenarios(Path("scenarios.csv"))


def test_expected_loss_follows_one_scenario_or_several(run, graded, futures):
    line = f"{FLAT} --table economy=economy.csv --maturity 12 --totals-out totals.csv"
    printed = run(f"{line} --scenarios scenarios.csv")[1]
    terms = {"exposure": "balance", "loss_given_default": 0.4, "maturity": 12}
    losses = [each.loss for each in graded.expected_loss(TAPE, **terms, scenarios=futures, tables=TABLES).by_scenario]
    assert losses == sorted(set(losses))
    assert all(f"{loss:,.0f}" in printed.out for loss in losses)
    Path("recession.json").write_text(json.dumps(futures[-1]["series"]))
    run(f"{line} --scenario recession.json")
    assert pl.read_csv("totals.csv")["loss"][0] == pytest.approx(losses[-1])


def test_portfolio_prints_every_scenario_with_amortising_losses(run, graded, futures):
    printed = run(
        "portfolio loans.parquet --table economy=economy.csv --scenarios scenarios.csv --maturity maturity --draws 100 "
        "--exposure balance --schedule linear --loss-given-default 0.4 --discount-rate interest_rate"
    )[1]
    losses = {"exposure": {"balance": "balance", "schedule": "linear"}, "loss_given_default": 0.4}
    losses |= {"discount_rate": "interest_rate"}
    expected = graded.portfolio(TAPE, tables=TABLES, scenarios=futures, maturity="maturity", draws=100, losses=losses)
    starts = [each[:3] for each in printed_rows(printed)]
    for name, own in [("(weighted)", expected), *((each.name, each) for each in expected.scenarios)]:
        assert [name, "12", f"{own.events.expected[-1]:.2f}"] in starts
        assert [name, "12", f"{own.losses.expected[-1]:,.0f}"] in starts
    assert "These are 4 of 48 rows" in printed.out


def test_score_prints_grades_reasons_and_scenarios(run, graded, futures):
    printed = run(
        "score loans.parquet --table economy=economy.csv --at-risk-only --horizons 12,3 --include reasons "
        "--scenarios scenarios.csv"
    )[1]
    options = {"at_risk_only": True, "horizons": [12, 3], "include": ["reasons"], "scenarios": futures}
    scores, rows = graded.score(TAPE, tables=TABLES, **options), printed_rows(printed)
    for at in range(20):
        first = next((f"{each.code} {each.text}" for each in scores.reasons.adverse[at]), "(none)")
        assert f"{scores.ids[at]} {scores.grades.names[at]} {scores.grades.pd[at]:.4f} {first}".split() in rows
    assert ["C", str(scores.grades.names.count("C"))] in [each[:2] for each in rows]
    recession = scores.scenarios["recession"].to_frame().filter(horizon=12)["event_probability"].mean()
    assert ["recession", "0.3", f"{recession:.4f}"] in rows


def test_backtest_prints_each_grade_and_all_of_a_wide_migration_matrix(run):
    scale = {"grades": [{"name": f"to_{at}", "up_to": (at / 8) ** 3} for at in range(1, 9)]}
    spec = examples.loan_spec() | {"horizon": 6, "master_scale": scale}
    Path("spec.json").write_text(json.dumps(spec))
    TAPE.write_parquet("loans.parquet")
    rows = printed_rows(run("backtest loans.parquet --spec spec.json --landmarks 2023-12-31 --horizons 6")[1])
    grading = riskcast.backtest(TAPE, spec, landmarks=["2023-12-31"], horizons=[6]).grading
    grade, shares = grading.grades[2], [f"{share:.1%}" for share in grading.migration[2].shares]
    cells = ["to_3", str(grade.subjects), str(grade.events), f"{grade.predicted:.3g}", f"{grade.observed:.3g}"]
    assert [*cells, f"{grade.p_value:.3f}"] in [each[:5] + each[7:8] for each in rows]
    assert ["from", *(each["name"] for each in scale["grades"]), "event"] in rows
    assert all(["to_3", *part] in rows for part in (shares[:9], shares[9:]))


def test_the_demo_writes_over_no_file_that_has_changed(tmp_path):
    (tmp_path / "scenarios.csv").write_text("mine")
    with pytest.raises(InputError, match="would overwrite"):
        write_demo_files(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_example_loans_are_annuities_that_follow_their_economy(graded):
    loan = TAPE.filter(loan_id="SYN000000", status="Current")
    payments = (loan["balance"] * (1 + loan["interest_rate"] / 12) - loan["balance"].shift(-1)).drop_nulls()
    assert payments.to_list() == pytest.approx([payments[0]] * len(payments), abs=0.03)
    effect = graded.summary().filter(cause="default", term="unemployment", step=0).row(0, named=True)
    assert 1 < effect["lower"] < math.exp(0.2) < effect["upper"]


def test_a_table_of_scenarios_means_the_same_in_any_format_and_order(tmp_path):
    rows = [
        ["Scenario", "Weight", "Period", "jobless", "prices", "revert_over"],
        ["bad", None, 2, 8.5, None, None],
        ["good", 0.75, 1, 5, None, None],
        ["bad", 0.25, 1, 7, 0.9, 6],
    ]
    expected = [
        {
            "name": "bad",
            "weight": 0.25,
            "series": [
                {"name": "jobless", "values": [7, 8.5], "revert_over": 6},
                {"name": "prices", "values": [0.9], "revert_over": 6},
            ],
        },
        {"name": "good", "weight": 0.75, "series": [{"name": "jobless", "values": [5], "revert_over": None}]},
    ]
    (tmp_path / "s.xlsx").write_bytes(workbook({"Sheet": rows}))
    (tmp_path / "s.csv").write_text(f"{';'.join(rows[0])}\nbad;25%;2;8,5;;\ngood;75%;1;5;;\nbad;25%;1;7;0,9;6\n")
    (tmp_path / "s.json").write_text(json.dumps(expected))
    assert [read_scenarios(path) for path in tmp_path.iterdir()] == [expected] * 3


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("scenario,weight,x\na,1,5", "no column 'period'"),
        ("scenario,weight,period,x\na,1,1,5\na,1,3,5", "does not run 1, 2, 3 in 'a': .* line 3"),
        ("scenario,weight,period,x\na,1,1,5\na,1,1,6", "does not run 1, 2, 3"),
        ("scenario,weight,period,x\na,1,0,5\na,1,1,6", "does not run 1, 2, 3"),
        ("scenario,weight,period,x\na,1,2025-01-31,5", "count the periods ahead"),
        ("scenario,weight,period,x\na,1,1,5\n,1,2,5", "Name the scenario on each row"),
        ("scenario,weight,period,x\na,1,1,5\na,0.5,2,5", "'weight' changes within a scenario"),
        ("scenario,weight,period,x\na,,1,5", "has no weight"),
        ("scenario,weight,period,x\na,1,1,\na,1,2,5", "'x' has a gap"),
    ],
)
def test_a_table_of_scenarios_that_is_not_certain_is_refused(tmp_path, text, phrase):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=phrase):
        read_scenarios(tmp_path / "s.csv")
