"""`riskcast.fit` on the standard book, beside glum's and statsmodels' cloglog regressions."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor

import riskcast
from benchmarks.speed.book import HORIZON, standard_book, standard_panel, standard_spec
from benchmarks.speed.harness import Ratio, Row, agree, compared, interleave, timed
from riskcast.methods.forward.panel import Panel
from riskcast.numerics.arrays import Floats, Ints, count_within

EVERY = list(product(range(2), range(HORIZON)))
# statsmodels would take minutes over all 24. These (cause, step) are timed, and scaled up by their share of the rows.
SOME = [(0, 8), (1, 3)]

Regress = Callable[[Floats, Floats, Ints], Any]


def measure(scale: float) -> Iterator[Row]:
    book, default_spec = standard_book(scale), standard_spec()
    del default_spec["options"]
    # With no prior and no shared steps, all three estimate the same thing. The peers have no calendar effects.
    same_spec = standard_spec(shock="none", penalty="none")
    estimates, errors = _coefficients(riskcast.fit(book, same_spec))
    default = riskcast.fit(book, default_spec)
    # The book has a shock, and its loans age with the calendar. So calendar effects rightly move the effect of age.
    agree("the default fit's coefficients", _coefficients(default)[0], estimates, 2 * errors)
    if not default.diagnostics.shock:
        raise SystemExit("The default fit has no credit cycle.")
    peers = Regressions(standard_panel(book))
    # At its default tolerance, which is what is timed, glum can stop a fifth of a standard error short.
    for key, found in zip(EVERY, peers.run(partial(_glum, gradient_tol=1e-6), EVERY)[1], strict=True):
        agree(f"glum's coefficients for {key}", estimates[key], found, 0.05 * errors[key])
    for key, (found, found_errors) in zip(SOME, peers.run(_statsmodels, SOME)[1], strict=True):
        agree(f"statsmodels' coefficients for {key}", estimates[key], found, 1e-3 * errors[key])
        agree(f"statsmodels' errors for {key}", errors[key], found_errors, 0.01 * errors[key])

    part = peers.rows(SOME) / peers.rows(EVERY)
    by_default, like_for_like, glum, statsmodels = interleave(
        timed(lambda: riskcast.fit(book, default_spec)),
        timed(lambda: riskcast.fit(book, same_spec)),
        lambda: peers.run(_glum, EVERY)[0],
        lambda: peers.run(_statsmodels, SOME)[0] / part,
        rounds=3,
    )
    beside = "glum: 24 cloglog fits on prepared tables, coefficients only"
    yield compared("`riskcast.fit(frame, spec)` with default options", beside, by_default, glum, Ratio.SPEED)
    work = '`riskcast.fit` with `"shock": "none"` and no prior'
    yield compared(work, "the same glum fits", like_for_like, glum, Ratio.SPEED)
    beside = f"statsmodels GLM with clustered errors ({len(SOME)} of the 24 fits timed, scaled by rows)"
    yield compared("the same", beside, like_for_like, statsmodels, Ratio.SPEED)


def _coefficients(model: riskcast.Model) -> tuple[Floats, Floats]:
    """The estimates and their errors, each by cause, step and term."""
    table = model.coefficients()
    estimates, errors = (table[name].to_numpy().reshape(2, HORIZON, -1) for name in ("estimate", "std_error"))
    return estimates, errors


class Regressions:
    """The panel stacked once for each cause and step, as a general solver needs it. Stacking is not timed."""

    def __init__(self, panel: Panel) -> None:
        sizes = np.ceil(panel.duration).astype(np.int64)
        self._values, self._subject = panel.values.T, np.repeat(np.arange(len(sizes)), sizes)
        self._last_step, self._cause = sizes[self._subject] - count_within(sizes) - 1, panel.cause[self._subject]

    def run(self, regress: Regress, keys: Sequence[tuple[int, int]]) -> tuple[float, list[Any]]:
        spent, answers = 0.0, []
        for cause, step in keys:
            rows = self._at_risk(cause, step)
            struck = (self._last_step[rows] == step) & (self._cause[rows] == cause)
            stacked = self._values[rows], struck.astype(float), self._subject[rows]
            started = time.perf_counter()
            answers.append(regress(*stacked))
            spent += time.perf_counter() - started
        return spent, answers

    def rows(self, keys: Sequence[tuple[int, int]]) -> int:
        return sum(len(self._at_risk(*key)) for key in keys)

    def _at_risk(self, cause: int, step: int) -> Ints:
        """The event acts first, so those that it takes in a step are not at risk of the exit."""
        taken = (self._last_step == step) & (self._cause == 0) & (cause == 1)
        return np.flatnonzero((self._last_step >= step) & ~taken)


def _glum(values: Floats, struck: Floats, _: Ints, **settings: float) -> Floats:
    model = GeneralizedLinearRegressor(family="binomial", link="cloglog", alpha=0, **settings)
    model.fit(values, struck)
    return np.append(model.intercept_, model.coef_)


def _statsmodels(values: Floats, struck: Floats, subject: Ints) -> tuple[Floats, Floats]:
    model = sm.GLM(struck, sm.add_constant(values), sm.families.Binomial(sm.families.links.CLogLog()))
    fitted = model.fit(cov_type="cluster", cov_kwds={"groups": subject, "use_correction": False})
    return fitted.params, fitted.bse
