"""What differs on Windows and on Intel Macs. It is simulated here: none of these tests has run on either."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import polars as pl
import psutil
import pytest
from packaging.requirements import Requirement

import riskcast
from riskcast.io import parquet
from riskcast.io.files import read_path
from riskcast_service.app import create_app
from riskcast_service.cli import demo

ROOT = Path(__file__).parents[1]


def test_a_parquet_file_is_read_though_polars_leaves_a_file_object_at_its_end(tmp_path, monkeypatch):
    def as_on_windows(read):
        return lambda source: read(source if isinstance(source, bytes) else source.read())

    (frame := pl.DataFrame({"id": range(10)})).write_parquet(path := tmp_path / "book.parquet")
    for name in ("read_parquet_schema", "scan_parquet"):
        monkeypatch.setattr(pl, name, as_on_windows(getattr(pl, name)))
    monkeypatch.setattr(parquet, "_SCANS_IN_PLACE", False)
    monkeypatch.setattr(parquet, "CELLS_PER_BATCH", 3)
    assert read_path(riskcast.File(path), None)[0].equals(frame)


def test_a_child_listens_to_its_parent_on_another_descriptor_than_standard_input():
    script = (
        "from riskcast_service.parent_pipe import take_stdin; import os; pipe = take_stdin(); "
        "print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), pipe.read())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], input="sent", text=True) == "True b'sent'\n"
    for child in ("service/riskcast_service/process_pool/child.py", "workers/riskcast_workers/embedded.py"):
        assert "sys.stdin" not in (ROOT / child).read_text(encoding="utf-8")


def test_a_demo_that_is_interrupted_as_it_starts_closes_its_database_before_deleting_it(monkeypatch):
    def interrupted(settings, *_, **__):
        app = create_app(settings)
        assert open_in(Path(app.state.sessions.kw["bind"].url.database).parent)
        raise KeyboardInterrupt

    def open_in(folder):
        return [each.path for each in psutil.Process().open_files() if each.path.startswith(os.path.realpath(folder))]

    left_open, delete = [], shutil.rmtree
    monkeypatch.setattr(demo, "serve", interrupted)
    monkeypatch.setattr(shutil, "rmtree", lambda folder, **_: (left_open.append(open_in(folder)), delete(folder)))
    with pytest.raises(KeyboardInterrupt):
        demo.run_demo(0, None)
    assert left_open == [[]]


@pytest.mark.parametrize(("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")])
def test_only_an_intel_mac_gets_the_last_numba_that_has_wheels_for_it(system, machine):
    def numba_in(lines):
        platform = {"sys_platform": system, "platform_machine": machine}
        found = [each for each in map(Requirement, lines) if each.name == "numba"]
        return [each.specifier for each in found if not each.marker or each.marker.evaluate(platform)]

    intel_mac = (system, machine) == ("darwin", "x86_64")
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    assert any("0.63" not in each for each in numba_in(declared)) == intel_mac
    for name in ("run", "dev"):
        (pin,) = numba_in(re.findall(r"(?m)^(\w.*) \\$", (ROOT / f"requirements/{name}.txt").read_text()))
        assert str(pin).startswith("==0.62.") == intel_mac
