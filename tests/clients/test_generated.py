"""The programs in docs/clients.md, on clients generated from the committed document."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import riskcast
from riskcast import examples
from tests import api
from tests.test_docs import ROOT, blocks

GENERATORS = ROOT / ".venv/generators/bin"
PAGE = "docs/clients.md"
LOAN = {"report_date": "2024-12-31", "opened": "2024-06-30", "credit_score": 640, "balance": 9000}


@api.needs("CLIENTS")
@pytest.mark.parametrize(
    ("at", "language", "file", "program"),
    [(0, "python", "flow.py", [GENERATORS / "python", "flow.py"]), (1, "ts", "flow.ts", ["node", "flow.js"])],
)
def test_a_generated_client_runs_the_whole_flow(at, language, file, program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source in (ROOT / "openapi.json", Path(__file__).with_name("package.json")):
        shutil.copy(source, tmp_path)
    Path("node_modules").symlink_to(Path(__file__).with_name("node_modules"))
    Path(file).write_text(blocks(PAGE, language)[0])
    Path("spec.json").write_text(spec := blocks("docs/spec.md", "json")[0])
    examples.synthetic_loans(500).write_csv("loans.csv")

    def run(command, **environment):
        # Offline, npx runs what is installed or fails.
        tools = {"PATH": f"{GENERATORS}{os.pathsep}{os.environ['PATH']}", "npm_config_offline": "true"}
        result = subprocess.run(command, env=os.environ | tools | environment, capture_output=True, text=True)
        assert (result.returncode, result.stderr, "warn" in result.stdout.lower()) == (0, "", False), result.stdout
        return result.stdout

    for line in blocks(PAGE, "sh")[at].splitlines():
        run(shlex.split(line))
    with api.in_process("serve", RISKCAST_DATABASE_URL="sqlite:///flow.db", RISKCAST_API_KEY="sesame") as (
        client,
        _,
        _,
    ):
        printed = run(program, API=str(client.base_url), KEY="sesame")

    model = riskcast.fit("loans.csv", json.loads(spec))
    scores = model.score([{"id": "a", "history": [LOAN | {"paid_share": 1, "vehicle": "used"}]}], horizons=[12])
    upper = model.portfolio("loans.csv", horizons=[12]).events.upper
    expected = [scores.event_probability.estimate.item(), upper.item(), model.coefficients().height]
    assert list(map(float, printed.split())) == pytest.approx(expected)
