"""A backtest's report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Literal

import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import Display, Displayed
from riskcast.validation.comparison import Comparison, Difference
from riskcast.validation.segments import SegmentSummary
from riskcast.validation.summary import HorizonSummary
from riskcast.validation.trials import Trial


@dataclass(frozen=True, repr=False)
class Backtest(Displayed):
    """How a spec did on data that its fits did not see.

    Attributes
    ----------
    design : {"rolling", "held_out"}
        Whether the model was refitted at each landmark of a calendar, or cross-validated over subjects.
    level : float
        The level of the prediction and confidence intervals.
    horizons : list of HorizonSummary
        Discrimination, calibration and coverage at each horizon.
    trials : list of Trial
        Each prediction, by landmark, fold and horizon, beside what happened.
    warnings : list of Notice
        What was left out, and why.
    segments : list of SegmentSummary
        The results for each value of the `segment` column, at each horizon.
    comparison : Comparison or None
        The results of the spec in `compare_with`, and how this one differs.

    Examples
    --------
    >>> report = riskcast.backtest(examples.pbc(), examples.pbc_spec(), landmarks=[365], horizons=[4], folds=2)
    >>> len(report.trials), report.horizons[0].brier < report.horizons[0].baseline_brier
    (2, True)
    """

    design: Literal["rolling", "held_out"]
    level: float
    horizons: list[HorizonSummary]
    trials: list[Trial]
    warnings: list[Notice]
    segments: list[SegmentSummary] = field(default_factory=list)
    comparison: Comparison | None = None

    def to_frame(self) -> pl.DataFrame:
        """The summaries as a table.

        Returns
        -------
        polars.DataFrame
            A row for each of `horizons`, with every attribute but `calibration`.

        Examples
        --------
        >>> report = riskcast.backtest(examples.pbc(), examples.pbc_spec(), landmarks=[365], horizons=[4], folds=2)
        >>> report.to_frame().columns[:5]
        ['horizon', 'trials', 'events', 'auc', 'brier']
        """
        return pl.DataFrame([vars(each) | {"calibration": None} for each in self.horizons]).drop(
            "calibration", strict=False
        )

    def trials_frame(self) -> pl.DataFrame:
        """The trials as a table.

        Returns
        -------
        polars.DataFrame
            A row for each of `trials`, with every attribute.

        Examples
        --------
        >>> report = riskcast.backtest(examples.pbc(), examples.pbc_spec(), landmarks=[365], horizons=[4], folds=2)
        >>> report.trials_frame()["fold", "horizon"].rows()
        [(0, 4), (1, 4)]
        """
        return pl.DataFrame(map(asdict, self.trials), infer_schema_length=None)

    def segments_frame(self) -> pl.DataFrame:
        """The results by segment as a table.

        Returns
        -------
        polars.DataFrame
            A row for each of `segments`, with every attribute. It is empty if no `segment` was given.

        Examples
        --------
        >>> visits, spec = examples.pbc(), examples.pbc_spec()
        >>> report = riskcast.backtest(visits, spec, landmarks=[365], horizons=[4], folds=2, segment="sex")
        >>> report.segments_frame()["segment", "horizon"].rows()
        [('f', 4), ('m', 4)]
        """
        return _frame(SegmentSummary, self.segments)

    def comparison_frame(self) -> pl.DataFrame:
        """The differences from the other spec as a table.

        Returns
        -------
        polars.DataFrame
            A row for each of `comparison.differences`, with every attribute. It is empty if nothing was compared.

        Examples
        --------
        >>> visits, spec = examples.pbc(), examples.pbc_spec()
        >>> age_alone = spec | {"covariates": [{"column": "age"}]}
        >>> report = riskcast.backtest(visits, spec, landmarks=[365], horizons=[4], folds=2, compare_with=age_alone)
        >>> report.comparison_frame().filter(measure="auc")["lower"].item() > 0
        True
        """
        return _frame(Difference, self.comparison.differences if self.comparison else [])

    def _display(self) -> Display:
        columns = (
            "horizon",
            "trials",
            "events",
            "auc",
            "brier",
            "calibration_slope",
            "coverage",
            "width",
            "quantile_score",
            "rule_quantile_score",
        )
        table = pl.DataFrame({name: [getattr(each, name) for each in self.horizons] for name in columns})
        facts = {
            "design": self.design,
            "level": self.level,
            "segments": list(dict.fromkeys(each.segment for each in self.segments)),
            "AUC minus the other spec's": self.comparison_frame().filter(measure="auc")["difference"].to_list()
            if self.comparison
            else None,
        }
        return Display(f"Backtest of {counted(len(self.trials), 'trial')}", facts, table, self.warnings)


def _frame(kind: type, rows: Sequence[object]) -> pl.DataFrame:
    return pl.DataFrame({each.name: [getattr(row, each.name) for row in rows] for each in fields(kind)})
