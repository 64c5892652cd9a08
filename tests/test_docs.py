"""The README and the manual, run as written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import riskcast
from riskcast import examples
from tests import api

ROOT = Path(__file__).parents[1]
needs_shell = pytest.mark.skipif(not (shutil.which("bash") and shutil.which("curl")), reason="needs bash and curl")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return found


def run_in_bash(commands, folder, **environment):
    """What they print. Any command that fails, and any answer that is an error, fails the test."""
    strict = 'set -eo pipefail; curl() { command curl --noproxy "*" --fail -w "\\n" "$@"; }'
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "\n".join([strict, *commands])
    return subprocess.check_output(
        ["bash", "-c", script], cwd=folder, env=os.environ | path | environment, text=True, timeout=600
    )


def run_python(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


def post_as_curl_would(client, line):
    words = shlex.split(line)
    header = dict([words[words.index("-H") + 1].split(": ")])
    response = client.post(re.sub("^http://[^/]+", "", words[2]), headers=header, content=words[words.index("-d") + 1])
    return json.loads(response.text, parse_float=lambda text: round(float(text), 4))


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel_and_gives_the_readmes_answer(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "scratch").mkdir()
    environment = {"PYTHONPATH": str(tmp_path / "site"), "TMPDIR": str(tmp_path / "scratch")}
    where = [sys.executable, "-P", "-c", "import riskcast_workers; print(riskcast_workers.__file__)"]
    assert str(tmp_path) in subprocess.check_output(where, env=os.environ | environment, text=True)

    with api.in_process("demo", cwd=tmp_path, **environment) as (client, _, printed):
        shown = json.loads(blocks("README.md", "json")[0])
        assert post_as_curl_would(client, blocks("README.md", "sh")[1]) == shown
        assert post_as_curl_would(client, re.search("curl .*", printed)[0]) == shown
        assert f"{shown['subjects'][0]['survival']['estimate'][-1]:.4f}" in printed
        assert [job["state"] for job in client.ok("GET", "/v1/jobs")["items"]] == ["succeeded"] * 3
        assert "further late payments" in printed
        assert "F: the chance of death" in client.get("/console/models/pbc/subject?id=2").text
        assert client.get("/console/static/charts.js").is_success
    assert list((tmp_path / "scratch").iterdir()) == []


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "expected"),
        ("docs/how-to/catch-bad-data.md", "data_alarm At 2024-12-31, 'balance' is about"),
        ("docs/how-to/write-a-spec.md", "Paid Off"),
        ("docs/how-to/fit-and-score.md", "shape:"),
        ("docs/how-to/forecast-a-portfolio.md", "expected"),
        ("docs/how-to/fit-curves.md", "hazard_ratio"),
        ("docs/how-to/validate-a-model.md", "expected"),
        ("docs/how-to/monitor-a-model.md", "Monitoring of"),
        ("docs/how-to/fit-a-joint-model.md", "expected further late payments"),
    ],
)
def test_python_examples_run(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_python(page)
    assert printed in capsys.readouterr().out


def test_the_example_of_covariates_has_its_spline_and_its_series():
    terms = set(run_python("docs/how-to/add-covariates.md")["model"].summary()["term"])
    assert {"credit_score[spline 3]", "unemployment"} < terms


def test_the_patient_tutorial_draws_its_figures_and_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"Reasons", "History of bili", "AUC by horizon"} < run_python("docs/tutorials/patients.md")["drawn"].keys()
    assert "Calibration within 4 periods" in (tmp_path / "report.html").read_text(encoding="utf-8")


@needs_shell
@pytest.mark.slow
def test_the_loan_tutorial_runs_and_its_model_can_be_kept_current(tmp_path):
    commands = [
        *blocks("docs/tutorials/loans.md", "sh"),
        "head -n 3 loans.csv > new-month.csv",
        *blocks("docs/how-to/keep-a-model-current.md", "sh"),
    ]
    database = f"sqlite:///{tmp_path}/tutorial.db"
    with api.in_process("serve", RISKCAST_DATABASE_URL=database) as (client, _, _):
        commands = [each.replace("http://127.0.0.1:8000", str(client.base_url)) for each in commands]
        printed = run_in_bash(commands, tmp_path)
        later = [
            f"API={client.base_url.join('/v1')} JSON='Content-Type: application/json'",
            *blocks("docs/how-to/record-decisions.md", "sh"),
            "head -n 2 loans.csv > corrections.csv",
            "sed -E 's/,[0-9-]{10},/,2042-03-31,/' corrections.csv > new-month.csv",
            *blocks("docs/how-to/update-data.md", "sh"),
            *blocks("docs/how-to/monitor-a-model.md", "sh"),
            "echo SYN000005 > forget.txt",
            *blocks("docs/how-to/erase-and-prune.md", "sh"),
        ]
        later = [each.replace("http://127.0.0.1:8000", str(client.base_url)) for each in later]
        upkeep = run_in_bash(later, tmp_path, RISKCAST_DATABASE_URL=database)
    for shown in ('"identical":true', '"replaced":1', '"removed":1', '"subject_count":2', "Erased 1 subject"):
        assert shown in upkeep
    scores, portfolio, schedule, appended, rescheduled, _ = map(json.loads, printed.splitlines()[-6:])
    assert scores["subjects"][0]["reasons"]["contributions"][0]["value"] > 0
    assert (portfolio["shock"], portfolio["cycle"]) == ("calibrated", "current")
    assert blocks("docs/tutorials/loans.md", "text")[0] in printed
    assert portfolio["losses"]["expected"][0] > 0
    assert not schedule["paused"]
    assert (appended["version"], rescheduled["timezone"]) == (2, "America/New_York")


@needs_shell
@pytest.mark.slow
def test_the_tutorial_on_provisions_prints_what_it_quotes(tmp_path):
    page = "docs/tutorials/provisions.md"
    (start,) = blocks(page, "console")
    with api.in_process(*start.split()[1:], cwd=tmp_path) as (client, _, _):
        commands = [each.replace("http://127.0.0.1:8000", str(client.base_url)) for each in blocks(page, "sh")]
        printed = run_in_bash([f"{{ {each} }} 2>&1" for each in commands], tmp_path, COLUMNS="80")
    printed, prose = re.sub(" +\n", "\n", printed), (ROOT / page).read_text(encoding="utf-8")
    for block in blocks(page, "text"):
        assert block in printed
    assert "Warning" not in printed
    ratio = float(re.search(r"^unemployment +0 +\S+ +\S+ +(\S+)", printed, re.MULTILINE)[1])
    assert f"is {ratio:.2f}. So each point adds about {ratio - 1:.0%}" in prose
    plain, weighted = re.findall(r"^total +\S+ +\S+ +(\S+)", printed, re.MULTILINE)
    assert f"the weighted mean of the three: {weighted}." in prose
    assert f"{json.loads(printed.splitlines()[-1])['total']['loss']:,.0f}" == plain


@needs_shell
@pytest.mark.slow
def test_the_example_commands_run_on_the_example_spec(tmp_path):
    examples.synthetic_loans(500).write_csv(tmp_path / "loans.csv")
    (tmp_path / "spec.json").write_text(blocks("docs/reference/spec.md", "json")[0])
    assert "value at risk" in run_in_bash(blocks("docs/reference/library.md", "sh"), tmp_path)
    assert {"scores.csv", "trials.csv"} < {each.name for each in tmp_path.iterdir()}
    summary = riskcast.load(tmp_path / "loans.riskcast").summary()
    assert summary.filter(cause="default", step=0, term="credit_score")["hazard_ratio"].item() < 1


def test_the_readme_lists_every_page():
    index = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    pages = {page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")}
    assert set(re.findall(r"docs/[\w/-]+\.md", index)) == pages


def test_every_link_in_the_manual_leads_somewhere():
    pages = {page: page.read_text(encoding="utf-8") for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]}
    for page, text in pages.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            found = (page.parent / target).resolve() if target else page
            assert found.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", pages[found].lower(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page.name, anchor)


def test_the_example_design_is_simulated():
    design = next(block for block in blocks("docs/how-to/fit-a-joint-model.md", "json") if '"periods"' in block)
    rows = riskcast.simulate(json.loads(design), 200)
    assert set(rows["status"]) == {"active", "default", "payoff"}


def test_the_specs_for_public_data_are_valid_and_the_shipped_files_fits():
    written = blocks("docs/how-to/write-a-spec.md", "json")
    specs = {spec.dataset: spec for spec in map(riskcast.Spec.model_validate_json, written)}
    assert len(specs) == 5
    data = riskcast.fit(examples.pbc(), specs["pbcseq"]).diagnostics.data
    assert (data.subjects, [each.count for each in data.outcomes]) == (312, [140, 29])
