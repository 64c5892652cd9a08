"""The page on generated clients, run as written on the loan tutorial's own files."""

import json
import re
from pathlib import Path

import pytest

import riskcast
from tests import api
from tests.test_docs import ROOT, blocks, run_in_bash

PAGE = "docs/how-to/generate-a-client.md"
PREPARE, PIP_INSTALL, RUN_PYTHON, NPM_INSTALL, RUN_TYPESCRIPT = blocks(PAGE, "sh")
PACKAGE = Path(__file__).with_name("package.json")
ROW = {"report_date": "2024-12-31", "opened": "2024-06-30", "credit_score": 640, "balance": 9000}
LOAN = {"id": "a", "history": [ROW | {"paid_share": 1, "missed_in_a_row": 0, "vehicle": "used"}]}


def test_the_page_installs_the_versions_that_are_tested():
    assert f"\n{PIP_INSTALL.split()[-1]} " in (ROOT / "requirements/generators.txt").read_text()
    locked = json.loads(PACKAGE.with_name("package-lock.json").read_text())["packages"]
    asked = dict(re.findall(r" (\S+)@([\d.]+)", NPM_INSTALL))
    assert asked.keys() == locked[""]["devDependencies"].keys()
    for name, version in asked.items():
        assert locked[f"node_modules/{name}"]["version"].startswith(f"{version}.")


@api.needs("CLIENTS")
@pytest.mark.parametrize(
    ("language", "file", "commands"),
    [("python", "flow.py", RUN_PYTHON), ("ts", "flow.ts", RUN_TYPESCRIPT)],
    ids=["python", "typescript"],
)
def test_a_generated_client_runs_the_whole_flow(language, file, commands, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    # `make generators` stands in for the page's installs, so that the test needs no network.
    Path("generator").symlink_to(ROOT / ".venv/generators")
    Path("node_modules").symlink_to(PACKAGE.with_name("node_modules"))
    Path("package.json").write_text(PACKAGE.read_text())
    Path(file).write_text(blocks(PAGE, language)[0])
    run_in_bash(blocks("docs/tutorials/loans.md", "sh")[:2], tmp_path)
    capfd.readouterr()

    database = {"RISKCAST_DATABASE_URL": f"sqlite:///{tmp_path}/flow.db"}
    with Path("log").open("w") as log, api.in_process("serve", stderr=log, **database) as (client, _, _):
        prepare = PREPARE.replace("http://127.0.0.1:8000", str(client.base_url))
        printed = run_in_bash([prepare, commands], tmp_path, npm_config_offline="true", **database)
    assert "warn" not in (printed + capfd.readouterr().err).lower()

    model = riskcast.fit("loans.csv", json.loads(Path("spec.json").read_text()))
    probability = model.score([LOAN], horizons=[12]).event_probability.estimate.item()
    upper = model.portfolio("loans.csv", horizons=[12]).events.upper.item()
    found = [float(each) for each in printed.splitlines()[-1].split()]
    assert found == pytest.approx([probability, upper, model.coefficients().height])
