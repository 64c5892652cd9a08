"""The README and the manual, run as written."""

import json
import os
import re
import shlex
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
