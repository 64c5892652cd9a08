"""A group's totals, by whichever method suits it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskcast.errors import InputError, Notice
from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.analytic import Mixture, is_linear, is_lumpy
from riskcast.prediction.portfolio.distributions import Distribution, Distributions, levels_of
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.resample import refuse_slow_resampling, resample
from riskcast.prediction.portfolio.results import Group, UnderScenario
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


@dataclass(frozen=True)
class _Assessment:
    subjects: int
    kinds: list[Distributions]
    """The count's and then, if there are any, the losses'."""
    analytic: bool
    notices: list[Notice]

    def figures(self, horizons: tuple[int, ...], options: PortfolioOptions) -> dict[str, Any]:
        return {
            "subject_count": self.subjects,
            "events": self.kinds[0].as_count(horizons, options),
            "losses": options.losses and self.kinds[1].as_loss(horizons, options, options.losses.tail_level),
            "method": "analytic" if self.analytic else "resample",
        }


def refuse_too_many_points(subjects: int, reach: int, options: PortfolioOptions) -> None:
    if (points := subjects * reach * max(len(options.scenarios), 1)) > MOST_POINTS:
        what = "Subjects × horizon" + " × scenarios" * bool(options.scenarios)
        raise InputError("too_large", f"{what} is {points:,}; the limit is {MOST_POINTS:,}. Split the book.")


def assess(
    holdings: Holdings,
    shock: Shock,
    horizons: tuple[int, ...],
    options: PortfolioOptions,
    *,
    eager: bool = False,
) -> tuple[Group, list[Notice]]:
    """With `eager`, `auto` takes the analytic method wherever it is sound, however quick resampling would be."""
    found = _assessed(holdings, shock, horizons, options, eager)
    return Group(**found.figures(horizons, options)), found.notices


def count_distributions(
    holdings: Holdings, shock: Shock, horizons: tuple[int, ...], options: PortfolioOptions
) -> Distributions:
    """Those that `assess` reads its counts from, with `eager`."""
    return _assessed(holdings, shock, horizons, options, True).kinds[0]


def assess_scenarios(
    cases: Iterable[tuple[Holdings, Shock]], horizons: tuple[int, ...], options: PortfolioOptions
) -> tuple[Group, list[Notice]]:
    """There is a case for each of the `scenarios`. The whole is the mixture of their distributions."""
    parts = [_assessed(holdings, shock, horizons, options, False) for holdings, shock in cases]
    weights = np.array([each.weight for each in options.scenarios])
    whole = _Assessment(
        parts[0].subjects,
        [Distributions.mixed(weights, kind) for kind in zip(*(each.kinds for each in parts), strict=True)],
        all(each.analytic for each in parts),
        [notice for each in parts for notice in each.notices],
    )
    scenarios = [
        UnderScenario(name=each.name, weight=each.weight, **part.figures(horizons, options))
        for each, part in zip(options.scenarios, parts, strict=True)
    ]
    return Group(**whole.figures(horizons, options), scenarios=scenarios), whole.notices


def _assessed(
    holdings: Holdings, shock: Shock, horizons: tuple[int, ...], options: PortfolioOptions, eager: bool
) -> _Assessment:
    refuse_too_many_points(len(holdings), holdings.reach, options)
    counts = list(totals(holdings, holdings.counted))
    losses = list(totals(holdings, holdings.costs())) if holdings.exposures else []
    points, levels = len(holdings) * holdings.reach, levels_of(options)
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
    rising, kinds = shock.horizons(horizons), [each for each in (counts, losses) if each]
    found: list[Sequence[Distribution]]
    if analytic:
        found = [[Mixture.of(kind[each - 1], shock, whole=kind is counts) for each in rising] for kind in kinds]
    else:
        refuse_slow_resampling(holdings, options.draws, max(len(options.scenarios), 1))
        drawn = resample(holdings, counts, shock, options.draws, options.seed)
        found = [[kind[each - 1] for each in rising] for kind in drawn]
    distributions = [
        Distributions(
            whole=kind is counts,
            horizons=rising,
            by_horizon=own,
            expected=np.array([kind[each - 1].expected for each in rising]),
            variances=np.transpose([_variances(kind[each - 1], shock) for each in rising]),
            largest=np.array([kind[each - 1].largest for each in rising]),
            by_period=np.diff([each.expected for each in kind], prepend=0),
        )
        for kind, own in zip(kinds, found, strict=True)
    ]
    return _Assessment(len(holdings), distributions, analytic, notices)


def _variances(total: Total, shock: Shock) -> Floats:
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
    return np.array([chance + 1e-300, *(both * (alone / (alone.sum() + 1e-300)))])
