"""The default fit with shapes on all twelve covariates, beside the linear one: its time and its memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import riskcast
from benchmarks.speed.book import standard_book, standard_spec
from benchmarks.speed.growth import memory, show_bytes
from benchmarks.speed.harness import Ratio, Row, agree, apart, compared, interleave, timed


def measure(scale: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(prefix="riskcast-bench-") as folder:
        standard_book(scale).write_ipc(path := Path(folder, "book"))
        shaped, linear = interleave(lambda: apart(_fit, path, "auto"), lambda: apart(_fit, path, None), rounds=3)
    agree("the expected defaults", shaped[0, 2], linear[0, 2], 0.1 * linear[0, 2])
    work = '`riskcast.fit` with `"shape": "auto"` on all 12 covariates'
    yield compared(work, "the default linear fit", shaped[:, 0], linear[:, 0], Ratio.COST)
    measured = f"{show_bytes(shaped[:, 1])}; {show_bytes(linear[:, 1])}"
    yield Row("its peak memory, with the frame", "the same", shaped[:, 1] / linear[:, 1], Ratio.COST, measured)


def _fit(path: Path, shape: str | None) -> tuple[float, float, float]:
    """In a new process: the seconds, the bytes beyond the idle process, and the defaults expected in a year."""
    spec = standard_spec(shock="auto", shared_steps="auto")
    spec["covariates"] = [each | {"shape": shape} for each in spec["covariates"]]
    riskcast.fit(standard_book(0.005), spec)
    idle, models = memory("VmRSS"), []
    book = pl.read_ipc(path)
    spent = timed(lambda: models.append(riskcast.fit(book, spec)))()
    return spent, memory("VmHWM") - idle, float(np.max(models[0].portfolio(book).events.expected))
