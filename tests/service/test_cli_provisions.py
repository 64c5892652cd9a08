import inspect
import json
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import riskcast
from riskcast import InputError, examples
from riskcast.spec.losses import Exposure, Staging
from riskcast_service.cli import predictions
from riskcast_service.cli.scenario_files import read_scenarios
from tests.io.forms import workbook
from tests.service.commands import printed_rows, run_command

TAPE = examples.synthetic_loans(500, economy=True).with_columns(left=20, line=40_000, then=0.02)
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
