"""The demo's loan book as files, which the tutorial on provisions starts from."""

from pathlib import Path

import numpy as np
import polars as pl

from riskcast import InputError, examples
from riskcast.figures.pages import pretty
from riskcast.io.export import as_csv, write_atomically
from riskcast_service.cli import display

_MONTHS = 12
_SCENARIOS = {"upside": (0.2, 4.0), "base": (0.5, 5.0), "recession": (0.3, 9.5)}
"""Each one's weight, and the unemployment that it reaches in a year."""


def write_demo_files(folder: Path) -> None:
    contents = {
        folder / "book.csv": as_csv(examples.synthetic_loans(economy=True)),
        folder / "economy.csv": as_csv(examples.synthetic_economy()),
        folder / "book.json": f"{pretty(examples.loan_spec(economy=True))}\n".encode(),
        folder / "scenarios.csv": as_csv(_scenarios()),
    }
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError("invalid_request", f"--files would overwrite {path}. Move it, or choose another folder.")
    for path, content in contents.items():
        write_atomically(content, path)
    display.say(f"Wrote {', '.join(map(str, contents))}.")


def _scenarios() -> pl.DataFrame:
    now, period = examples.synthetic_economy()["unemployment"][-1], np.arange(1, _MONTHS + 1)
    return pl.concat(
        pl.DataFrame(
            {
                "scenario": name,
                "weight": weight,
                "period": period,
                "unemployment": (now + (end - now) * period / _MONTHS).round(2),
                "revert_over": 2 * _MONTHS,
            }
        )
        for name, (weight, end) in _SCENARIOS.items()
    )
