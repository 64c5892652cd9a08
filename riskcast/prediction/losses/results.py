"""Expected credit losses, by loan and in total."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field

import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import Display, Displayed
from riskcast.spec.requests import CycleBasis

BREAKDOWNS = ("stage", "segment", "scenario", "period")


@dataclass(frozen=True)
class LossTotal:
    """The expected loss of a book, or of one part of it.

    Attributes
    ----------
    name : str
        The stage, segment, scenario or period; "total" for the whole.
    subject_count : int
        The loans that it covers.
    exposure : float
        Their exposure at default in the coming period.
    loss : float
        The model's figure, before any overlay.
    lower, upper : float
        Confidence limits for that expectation. They are not limits for the loss that will be realised.
    overlay : float
        What the overlays add to `loss`, or take from it if negative.
    """

    name: str
    subject_count: int
    exposure: float
    loss: float
    lower: float
    upper: float
    overlay: float


@dataclass(frozen=True)
class OverlayAmount:
    """What one overlay adds.

    Attributes
    ----------
    name : str
        As the request gave it.
    segment : str or None
        The segment that it covers, or None for the whole book.
    multiplier : float
        As the request gave it.
    amount : float
        The multiplier less 1, times the model's loss on those loans.
    """

    name: str
    segment: str | None
    multiplier: float
    amount: float


@dataclass(frozen=True, kw_only=True, repr=False)
class ExpectedLoss(Displayed):
    """A book's expected credit loss. `to_frame` gives each loan's, and `totals` gives the provision table.

    Attributes
    ----------
    landmark : str, number or None
        The reporting time. None if the loans have different ones.
    level : float
        Of the confidence limits.
    cycle : {"current", "long_run"} or None
        The basis of the PDs. None if the model has no credit cycle.
    total : LossTotal
        The whole book, weighted over any scenarios, as are the stages, segments and periods.
    by_stage, by_segment, by_scenario : list of LossTotal
        Each is empty unless the request has `staging`, a `segment` or `scenarios`. Every scenario keeps the stages
        that the weighted PDs gave.
    by_period : list of LossTotal
        By the period in which the default falls. Period 0, if there is one, holds the loans that are in default.
    overlays : list of OverlayAmount
        Each overlay's `name`, `segment`, `multiplier` and `amount`.
    warnings : list of Notice
        What was left out or assumed.

    Examples
    --------
    >>> tape = examples.synthetic_loans(500)
    >>> model = riskcast.fit(tape, examples.loan_spec())
    >>> provision = model.expected_loss(tape, exposure="balance", loss_given_default=0.4, maturity=12)
    >>> provision.total.lower < provision.total.loss < provision.total.upper
    True
    """

    landmark: str | int | float | None
    level: float
    cycle: CycleBasis | None
    total: LossTotal
    by_stage: list[LossTotal]
    by_segment: list[LossTotal]
    by_scenario: list[LossTotal]
    by_period: list[LossTotal]
    overlays: list[OverlayAmount]
    warnings: list[Notice]
    _loans: pl.DataFrame = field(compare=False)
    _notices: list[list[Notice]] = field(compare=False)

    @property
    def subject_warnings(self) -> list[list[Notice]]:
        """Each loan's own warnings, in the order of `to_frame`."""
        return self._notices

    def to_frame(self) -> pl.DataFrame:
        """Each loan's expected loss.

        Returns
        -------
        polars.DataFrame
            A row for each loan: `id`, `landmark`, `periods_left`, `exposure`, `pd_12m`, `pd_lifetime`, `loss_12m`,
            `loss_lifetime`, `stage`, `stage_rule` and `loss`, all weighted over any scenarios; then `overlay` and
            `warnings`. The stage and its rule are null without `staging`. Where the request calls for them, it also has
            `segment`, `pd_at_origination`, and `loss_under_` with each scenario's name.

        Examples
        --------
        >>> tape = examples.synthetic_loans(500)
        >>> model = riskcast.fit(tape, examples.loan_spec())
        >>> model.expected_loss(tape, exposure="balance", loss_given_default=0.4, maturity=12).to_frame().columns[4:8]
        ['pd_12m', 'pd_lifetime', 'loss_12m', 'loss_lifetime']
        """
        return self._loans

    def totals(self) -> pl.DataFrame:
        """The provision table.

        Returns
        -------
        polars.DataFrame
            A row for the whole, and one for each stage, segment, scenario and period: `by`, which says which of those
            it is, and the attributes of a `LossTotal`.

        Examples
        --------
        >>> tape = examples.synthetic_loans(500)
        >>> model = riskcast.fit(tape, examples.loan_spec())
        >>> terms = {"exposure": "balance", "loss_given_default": 0.4, "maturity": 12}
        >>> model.expected_loss(tape, **terms, segment="vehicle").totals().filter(by="segment")["name"].to_list()
        ['new', 'used']
        """
        return pl.DataFrame(list(self._rows()))

    def _rows(self) -> Iterator[dict[str, object]]:
        yield {"by": "total"} | asdict(self.total)
        for name in BREAKDOWNS:
            yield from ({"by": name} | asdict(each) for each in getattr(self, f"by_{name}"))

    def _display(self) -> Display:
        loans = counted(self.total.subject_count, "loan")
        facts = {"landmark": self.landmark, "overlays": [f"{each.name} {each.amount:+,.0f}" for each in self.overlays]}
        headline = f"Expected credit loss of {loans}, with {self.level * 100:g}% confidence intervals"
        return Display(headline, facts, self.totals().filter(pl.col("by") != "period"), self.warnings)
