"""`riskcast.fit` on ten times the standard book, beside the book itself: its time and its memory."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.book import standard_book, standard_model
from benchmarks.speed.harness import Ratio, Row, agree, apart, compared, figure, interleave, seconds, timed


def measure(scale: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(prefix="riskcast-bench-") as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        book = standard_book(scale)
        book.write_ipc(small)
        # Ten copies under new ids have the book's own estimates, with a tenth of the variance.
        copies = (book.with_columns(pl.col("loan_id") + f"-{copy}") for copy in range(10))
        pl.concat(copies).write_ipc(large)
        tables: dict[Path, pl.DataFrame] = {}

        def fit(path: Path) -> tuple[float, ...]:
            figures, tables[path] = apart(_fit_alone, path)
            if len(tables) == 2:
                one, ten, errors = tables[small], tables[large], tables[small]["std_error"].to_numpy()
                agree("the coefficients of ten copies", ten["estimate"], one["estimate"], 0.2 * errors)
                agree("the errors of ten copies", ten["std_error"] * 10**0.5, errors, 0.2 * errors)
            return figures

        (once, *_), (tenfold, beyond, frame, design) = (
            each.T for each in interleave(lambda: fit(small), lambda: fit(large), rounds=3)
        )
    millions = 10 * book.height / 1e6
    costs = {
        f"`riskcast.fit` at {figure(millions)} million rows, for each million": seconds(tenfold / millions),
        "its peak memory with the frame, for each million": show_bytes((beyond + frame) / millions),
    }
    work = f"`riskcast.fit` on {figure(millions)} million rows"
    yield compared(work, f"on {figure(millions / 10)} million", tenfold, once, Ratio.COST, costs)
    measured = f"{show_bytes(beyond)}; {show_bytes(design)}"
    yield Row("its peak memory, beyond the caller's frame", "the design matrix", beyond / design, Ratio.COST, measured)


def _fit_alone(path: Path) -> tuple[tuple[float, ...], pl.DataFrame]:
    """In a new process: the seconds, and the bytes of the fit's peak, the frame and the design matrix."""
    standard_model(standard_book(0.02))
    idle, models = memory("VmRSS"), []
    book = pl.read_ipc(path)
    # Polars' own estimate counts a text's characters. These are short enough to lie within their cells' 16 bytes.
    frame = sum(16 * len(column) if column.dtype == pl.String else column.estimated_size() for column in book)
    spent = timed(lambda: models.append(standard_model(book)))()
    beyond, table = memory("VmHWM") - idle - frame, models[0].coefficients()
    landmarks = book.height - book["loan_id"].n_unique()
    return (spent, beyond, frame, 8 * landmarks * table["term"].n_unique()), table


def memory(name: str) -> int:
    """Linux's count of resident bytes: now, or at their peak."""
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def show_bytes(sizes: np.ndarray) -> str:
    return f"{figure(float(np.median(sizes)) / 1e9)} GB"
