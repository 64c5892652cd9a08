"""A group's totals, by whichever method suits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskcast.errors import InputError, Notice
from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.analytic import Mixture, is_linear, is_lumpy
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.resample import Sampled, resample
from riskcast.prediction.portfolio.results import EventCount, Group, Loss, Quantile, VarianceShares
from riskcast.prediction.portfolio.shock import Shock, centred
from riskcast.prediction.portfolio.totals import Total, totals
from riskcast.spec.requests import PortfolioOptions

MOST_POINTS = 10**8
# Subjects × horizon × draws: about a second of resampling.
SLOW_WORK = 5 * 10**7
_DRAWS_IN_A_TAIL = 10
_FEW_DRAWS = Notice("few_draws", f"Under {_DRAWS_IN_A_TAIL} draws lie beyond a level, so it is noisy. Raise `draws`.")
_ROUGH = Notice(
    "rough_approximation",
    'The parameters are too uncertain, or the loss too lumpy, for `analytic` to be close. Use "method": "resample".',
)
_SCORES = np.linspace(-5, 5, 101)


def assess(
    holdings: Holdings,
    shock: Shock,
    horizons: tuple[int, ...],
    options: PortfolioOptions,
    *,
    eager: bool = False,
) -> tuple[Group, list[Notice]]:
    """With `eager`, `auto` takes the analytic method wherever it is sound, however quick resampling would be."""
    if (points := len(holdings) * holdings.reach) > MOST_POINTS:
        raise InputError(
            "too_large", f"Subjects × horizon is {points:,}; the limit is {MOST_POINTS:,}. Split the book."
        )
    counts = list(totals(holdings, holdings.counted))
    losses = list(totals(holdings, holdings.losses)) if holdings.losses else []
    # Rounded so that (1 − 0.95) / 2 is 0.025, and falls on the draw that it should.
    levels = np.round([(1 - options.level) / 2, (1 + options.level) / 2, *options.quantiles], 12)
    tails = [*levels, *(1 - levels), *([1 - options.losses.tail_level] if options.losses else [])]
    thin_tail = bool(options.draws * min(tails) < _DRAWS_IN_A_TAIL)
    wanted = eager or shock.HOLDS_PARAMETERS or thin_tail or bool(losses) or points * options.draws > SLOW_WORK
    tried = options.method == "analytic" or (options.method == "auto" and wanted)
    sound = (
        tried and not is_lumpy(losses, horizons) and (shock.HOLDS_PARAMETERS or is_linear(holdings, counts, horizons))
    )
    analytic = sound or options.method == "analytic"
    notices = []
    if analytic and not sound:
        notices.append(_ROUGH)
    if thin_tail and not analytic:
        notices.append(_FEW_DRAWS)
    rising = shock.horizons(horizons)
    found: Sequence[Sequence[Sampled | Mixture]]
    if analytic:
        kinds = filter(None, (counts, losses))
        found = [[Mixture.of(kind[each - 1], shock, whole=kind is counts) for each in rising] for kind in kinds]
    else:
        found = [
            [kind[each - 1] for each in rising]
            for kind in resample(holdings, counts, shock, options.draws, options.seed)
        ]

    asked = np.searchsorted(rising, horizons)

    def quantiles(kind: int, levels: Floats) -> Floats:
        """Levels by rising horizons. A total cannot fall."""
        return np.maximum.accumulate([each.quantiles(levels) for each in found[kind]]).T

    def common(kind: int, by_step: list[Total], dtype: type) -> dict[str, Any]:
        lower, upper, *chosen = np.ascontiguousarray(quantiles(kind, levels)[:, asked], dtype=dtype)
        shares = np.ascontiguousarray(np.transpose([_shares(by_step[each - 1], shock) for each in horizons]))
        return {
            "expected": np.array([by_step[each - 1].expected for each in horizons]),
            "lower": lower,
            "upper": upper,
            "quantiles": [Quantile(*pair) for pair in zip(options.quantiles, chosen, strict=True)],
            "variance_shares": VarianceShares(*shares),
        }

    loss = None
    if options.losses:
        (at_risk,) = quantiles(1, np.array([tail := options.losses.tail_level]))
        shortfall = at_risk + np.array([found[1][at].excess(each) for at, each in enumerate(at_risk)]) / (1 - tail)
        loss = Loss(
            **common(1, losses, np.float64),
            value_at_risk=at_risk[asked],
            expected_shortfall=np.minimum(
                shortfall, [max(losses[each - 1].sums[0].sum(), at) for each, at in zip(rising, at_risk, strict=True)]
            )[asked],
            tail_level=tail,
            by_period=np.diff([each.expected for each in losses], prepend=0),
        )
    events = EventCount(**common(0, counts, np.int64))
    return Group(
        subject_count=len(holdings), events=events, losses=loss, method="analytic" if analytic else "resample"
    ), notices


def _shares(total: Total, shock: Shock) -> Floats:
    """By the law of total variance. The parameters and the shock divide theirs as each would vary the mean alone."""
    total = centred(total, shock)
    weights = np.exp(-(_SCORES**2) / 2)
    weights /= weights.sum()

    def varies(shifts: Floats) -> tuple[float, float]:
        mean, variance, _ = total.cumulants(shifts)
        return float(variance @ weights), float((mean - mean @ weights) ** 2 @ weights)

    chance, both = varies(shock.shifts(total, _SCORES))
    alone = np.array(
        [
            varies(each)[1]
            for each in (np.sqrt(total.shift_variance) * _SCORES, shock.shifts(total, _SCORES, with_parameters=False))
        ]
    )
    parts = np.array([chance + 1e-300, *(both * alone / (alone.sum() + 1e-300))])
    return np.asarray(parts / parts.sum())
