"""100,000 subjects with intervals, beside the one matrix product that a plain delta method needs for each number."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed import by_hand
from benchmarks.speed.book import WINDOW, histories, standard_book, standard_model
from benchmarks.speed.harness import Ratio, Row, compared, interleave, seconds, timed


def measure(scale: float) -> Iterator[Row]:
    book, count = standard_book(scale), round(100_000 * scale)
    model, frame = standard_model(book), histories(book, count, WINDOW)
    by_hand.check_scores(model.score(frame), model, frame)
    size, random = model.coefficients().height, np.random.default_rng(0)
    left, right, product = random.normal(size=(count, size)), random.normal(size=(size, size)), np.ones((count, size))
    ours, blas = interleave(
        timed(lambda: model.score(frame), repeats=2),
        timed(lambda: np.matmul(left, right, out=product), repeats=2),
        rounds=7,
    )
    work = f"{count:,} subjects with intervals, from a frame with {WINDOW} rows of each"
    costs = {"scoring a frame, for each million subjects": seconds(ours * 1e6 / count)}
    yield compared(work, f"one BLAS product ({count:,} × {size})({size} × {size})", ours, blas, Ratio.COST, costs)
