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


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return found


def post_as_curl_would(client, line):
    words = shlex.split(line)
    header = dict([words[words.index("-H") + 1].split(": ")])
    response = client.post(re.sub("^http://[^/]+", "", words[2]), headers=header, content=words[words.index("-d") + 1])
    return json.loads(response.text, parse_float=lambda text: round(float(text), 4))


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
    "page",
    [
        "README.md",
        "docs/library.md",
        "docs/joint.md",
        "docs/portfolios.md",
        "docs/validation.md",
        "docs/first-model.md",
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[0], {})
    assert "expected" in capsys.readouterr().out


def test_the_patient_tutorial_and_the_example_of_terms_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/tutorial-patients.md", "python")), names)
    assert {"Reasons", "History of bili", "AUC by horizon"} < names["drawn"].keys()
    assert "Calibration within 4 periods" in (tmp_path / "report.html").read_text(encoding="utf-8")
    exec(blocks("docs/terms.md", "python")[0], names)
    assert {"credit_score[spline 3]", "unemployment"} < set(names["model"].coefficients()["term"])


@pytest.mark.skipif(not (shutil.which("bash") and shutil.which("curl")), reason="needs bash and curl")
def test_the_loan_tutorial_runs(tmp_path):
    with api.in_process("serve", RISKCAST_DATABASE_URL=f"sqlite:///{tmp_path}/tutorial.db") as (client, _, _):
        script = "\n".join(blocks("docs/tutorial-loans.md", "sh")).replace(
            "http://127.0.0.1:8000", str(client.base_url)
        )
        strict = f'set -eo pipefail; curl() {{ command curl --noproxy "*" --fail -w "\\n" "$@"; }}\n{script}'
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        printed = subprocess.check_output(
            ["bash", "-c", strict], cwd=tmp_path, env=os.environ | path, text=True, timeout=600
        )
    scores, portfolio, schedule = map(json.loads, printed.splitlines()[-3:])
    assert scores["subjects"][0]["reasons"]["contributions"][0]["value"] > 0
    assert (portfolio["shock"], portfolio["losses"]["expected"][0] > 0, schedule["paused"]) == (
        "calibrated",
        True,
        False,
    )


def test_every_link_in_the_manual_leads_somewhere():
    pages = {page: page.read_text(encoding="utf-8") for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
    for page, text in pages.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            found = (page.parent / target).resolve() if target else page
            assert found.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", pages[found].lower(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page.name, anchor)


def test_the_example_design_is_simulated():
    design = next(block for block in blocks("docs/joint.md", "json") if '"periods"' in block)
    rows = riskcast.simulate(json.loads(design), 200)
    assert set(rows["status"]) == {"active", "default", "payoff"}


def test_the_example_spec_fits_the_example_book():
    model = riskcast.fit(examples.synthetic_loans(500), json.loads(blocks("docs/spec.md", "json")[0]))
    assert model.coefficients().filter(cause="default", step=0, term="credit_score")["estimate"].item() < 0


def test_the_specs_for_public_data_are_valid_and_the_shipped_files_fits():
    specs = {
        spec.dataset: spec for spec in map(riskcast.Spec.model_validate_json, blocks("docs/first-model.md", "json"))
    }
    assert len(specs) == 5
    data = riskcast.fit(examples.pbc(), specs["pbcseq"]).diagnostics.data
    assert (data.subjects, [each.count for each in data.outcomes]) == (312, [140, 29])
