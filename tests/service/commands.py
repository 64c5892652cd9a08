"""Runs the command line in the test's own process."""

import shlex
import sys

import pytest

from riskcast_service.cli.app import main


def run_command(monkeypatch, capsys, line):
    """Its exit code, which for a refusal is the message, and what it printed."""
    monkeypatch.setattr(sys, "argv", ["riskcast", *shlex.split(line)])
    with pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code, capsys.readouterr()


def printed_rows(printed):
    return [line.split() for line in printed.out.splitlines()]
