"""What `Model.portfolio` returns."""

from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import Display, Displayed
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.requests import CycleBasis


@dataclass(frozen=True, repr=False)
class Quantile(Displayed):
    """A quantile of a count or a loss.

    Attributes
    ----------
    level : float
        As requested in `quantiles`.
    values : ndarray of shape (n_horizons,)
        The quantile at each horizon.
    """

    level: float
    values: Floats

    def _display(self) -> Display:
        return Display(f"Quantile at {self.level:g}", {"by horizon": self.values.tolist()})


@dataclass(frozen=True, repr=False)
class VarianceShares(Displayed):
    """Where the variance of a total comes from. At each horizon the shares add up to 1.

    Attributes
    ----------
    chance : ndarray of shape (n_horizons,)
        From which subjects happen to have the event.
    parameters : ndarray of shape (n_horizons,)
        From the uncertainty of the estimates.
    shock : ndarray of shape (n_horizons,)
        From the shock that all subjects share.
    scenarios : ndarray of shape (n_horizons,), or None
        From not knowing which of the `scenarios` will come about. Only their weighted whole has it.
    """

    chance: Floats
    parameters: Floats
    shock: Floats
    scenarios: Floats | None = None

    def _display(self) -> Display:
        shares = {name: each for name, each in vars(self).items() if each is not None}
        return Display("Shares of the variance, by horizon", table=pl.DataFrame(shares))


@dataclass(frozen=True, repr=False)
class EventCount(Displayed):
    """The number of events within each horizon.

    Attributes
    ----------
    expected : ndarray of shape (n_horizons,)
        The sum of the subjects' probabilities.
    lower, upper : ndarray of int, of shape (n_horizons,)
        The limits of the prediction interval.
    quantiles : list of Quantile
        Those requested.
    variance_shares : VarianceShares
        Where the uncertainty comes from.
    """

    expected: Floats
    lower: Ints
    upper: Ints
    quantiles: list[Quantile]
    variance_shares: VarianceShares

    def _columns(self) -> dict[str, object]:
        return _total_columns(self)

    def _display(self) -> Display:
        return Display("Number of events, by horizon", table=pl.DataFrame(self._columns()))


@dataclass(frozen=True, repr=False)
class Loss(Displayed):
    """The loss within each horizon, discounted to the landmark.

    Attributes
    ----------
    expected : ndarray of shape (n_horizons,)
        The expected loss: the discounted sum of PD × LGD × EAD.
    lower, upper : ndarray of shape (n_horizons,)
        The limits of the prediction interval.
    quantiles : list of Quantile
        Those requested.
    variance_shares : VarianceShares
        Where the uncertainty comes from.
    value_at_risk : ndarray of shape (n_horizons,)
        The quantile of the loss at `tail_level`.
    expected_shortfall : ndarray of shape (n_horizons,)
        The mean loss in the tail beyond `tail_level`.
    tail_level : float
        As requested in `losses`.
    by_period : ndarray of shape (longest horizon,)
        The expected loss in each period.
    """

    expected: Floats
    lower: Floats
    upper: Floats
    quantiles: list[Quantile]
    variance_shares: VarianceShares
    value_at_risk: Floats
    expected_shortfall: Floats
    tail_level: float
    by_period: Floats

    def _columns(self) -> dict[str, object]:
        return _total_columns(self, "value_at_risk", "expected_shortfall")

    def _display(self) -> Display:
        return Display("Loss, by horizon", {"tail level": self.tail_level}, pl.DataFrame(self._columns()))


@dataclass(frozen=True, kw_only=True, repr=False)
class Totals(Displayed):
    """What a portfolio, its segments and its scenarios have in common."""

    subject_count: int
    events: EventCount
    losses: Loss | None
    method: Literal["resample", "analytic"]

    def _columns(self) -> dict[str, object]:
        losses = self.losses._columns() if self.losses else {}
        return self.events._columns() | {f"loss_{name}": values for name, values in losses.items()}

    def _display(self) -> Display:
        headline = f"{type(self).__name__} of {counted(self.subject_count, 'subject')}, by horizon"
        return Display(headline, {"method": self.method}, pl.DataFrame(self._columns()))


@dataclass(frozen=True, kw_only=True, repr=False)
class UnderScenario(Totals):
    """A portfolio or a segment, if one of the `scenarios` comes about.

    Attributes
    ----------
    name : str
        The scenario's.
    weight : float
        Its probability.
    subject_count : int
        How many subjects are counted.
    events : EventCount
        The number of events within each horizon.
    losses : Loss or None
        The loss within each horizon, if `losses` were requested.
    method : {"resample", "analytic"}
        How the intervals were worked out.
    """

    name: str
    weight: float

    def _display(self) -> Display:
        headline = f"{counted(self.subject_count, 'subject')} under one scenario, by horizon"
        facts = {"name": self.name, "weight": self.weight, "method": self.method}
        return Display(headline, facts, pl.DataFrame(self._columns()))


@dataclass(frozen=True, kw_only=True, repr=False)
class Group(Totals):
    """With `scenarios`, its own totals are those of their mixture."""

    scenarios: list[UnderScenario] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, repr=False)
class Segment(Group):
    """The subjects of a portfolio that share a value of the `segment` column.

    Attributes
    ----------
    name : str
        That value.
    subject_count : int
        How many subjects are counted.
    events : EventCount
        The number of events within each horizon.
    losses : Loss or None
        The loss within each horizon, if `losses` were requested.
    method : {"resample", "analytic"}
        How the intervals were worked out.
    scenarios : list of UnderScenario
        The same results under each of the request's `scenarios`.
    """

    name: str

    def _display(self) -> Display:
        return replace(super()._display(), facts={"name": self.name, "method": self.method})


@dataclass(frozen=True, kw_only=True, repr=False)
class Portfolio(Group):
    """The events and losses of a group of subjects, with prediction intervals.

    Attributes
    ----------
    subject_count : int
        How many subjects are counted.
    events : EventCount
        The number of events within each horizon.
    losses : Loss or None
        The loss within each horizon, if `losses` were requested.
    method : {"resample", "analytic"}
        How the intervals were worked out.
    scenarios : list of UnderScenario
        The same results under each of the request's `scenarios`. `events` and `losses` are then those of the mixture.
    landmark : str, number or None
        The time predicted from. None where subjects have different landmarks.
    horizons : tuple of int, of length n_horizons
        In periods after the landmark. Every array follows them.
    level : float
        The level of the prediction intervals.
    draws, seed : int
        As requested. Only resampling uses them.
    shock : {"calibrated", "none"}
        Whether the intervals allow for what all subjects share: the future of the credit cycle.
    cycle : {"current", "long_run"} or None
        Whether the risk is point-in-time or through-the-cycle. None if the model has no credit cycle.
    segments : list of Segment
        The same results for each value of the `segment` column.
    warnings : list of Notice
        Those about subjects come once for each code, with a count.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> portfolio = model.portfolio(examples.pbc(), landmark=365, segment="sex")
    >>> portfolio.subject_count, [each.name for each in portfolio.segments]
    (290, ['f', 'm'])
    """

    landmark: str | int | float | None
    horizons: tuple[int, ...]
    level: float
    draws: int
    seed: int
    shock: Literal["calibrated", "none"]
    cycle: CycleBasis | None = None
    segments: list[Segment]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """The results as a table.

        Returns
        -------
        polars.DataFrame
            A row for each `horizon`, with the count's `expected`, `lower`, `upper` and quantiles. Those of any loss
            follow, named `loss_`. With segments, their rows follow those of the whole, whose `segment` is null.
            With scenarios, the rows of each follow those of their weighted whole, whose `scenario` is null.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.portfolio(examples.pbc(), landmark=365, quantiles=[0.99]).to_frame().columns
        ['horizon', 'expected', 'lower', 'upper', 'quantile_0.99']
        """
        return _stacked("segment", self._frame(self), [(each.name, self._frame(each)) for each in self.segments])

    def _frame(self, group: Group) -> pl.DataFrame:
        def rows(totals: Totals) -> pl.DataFrame:
            return pl.DataFrame({"horizon": self.horizons, **totals._columns()})

        return _stacked("scenario", rows(group), [(each.name, rows(each)) for each in group.scenarios])

    def _display(self) -> Display:
        facts = {
            "landmark": None if self.landmark is None else str(self.landmark),
            "method": self.method,
            "shock": self.shock,
            "segments": [each.name for each in self.segments],
            "scenarios": [f"{each.name} ({each.weight:.3g})" for each in self.scenarios],
        }
        subjects = counted(self.subject_count, "subject")
        headline = f"Portfolio of {subjects}, with {self.level * 100:g}% prediction intervals"
        return Display(headline, facts, self._frame(self), self.warnings)


def _stacked(column: str, whole: pl.DataFrame, parts: list[tuple[str, pl.DataFrame]]) -> pl.DataFrame:
    if not parts:
        return whole
    named = [(None, whole), *parts]
    return pl.concat(frame.select(pl.lit(name, pl.String).alias(column), pl.all()) for name, frame in named)


def _total_columns(total: EventCount | Loss, *more: str) -> dict[str, object]:
    columns = {name: getattr(total, name) for name in ("expected", "lower", "upper", *more)}
    return columns | {f"quantile_{each.level:g}": each.values for each in total.quantiles}
