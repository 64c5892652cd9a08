"""A backtest's report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Literal

import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import Display, Displayed
from riskcast.validation.comparison import Comparison, Difference
from riskcast.validation.grade_windows import ENDINGS
from riskcast.validation.grading import GradeSummary, Grading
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
    grading : Grading or None
        If the spec has a `master_scale`: each grade's default rate and Jeffreys' test, and the migration matrix.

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
    grading: Grading | None = None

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

    def grades_frame(self, *, by_landmark: bool = False) -> pl.DataFrame:
        """The results by grade as a table.

        Parameters
        ----------
        by_landmark : bool, default False
            Whether to give each landmark's own results, in place of those pooled over windows that do not overlap.

        Returns
        -------
        polars.DataFrame
            A row for each of `grading.grades`, or of `grading.by_landmark`. It is empty if there is no `grading`.

        Examples
        --------
        >>> scale = {"grades": [{"name": "low", "up_to": 0.1}, {"name": "high", "up_to": 1.0}], "horizon": 4}
        >>> spec = examples.pbc_spec() | {"master_scale": scale}
        >>> report = riskcast.backtest(examples.pbc(), spec, landmarks=[365], horizons=[4], folds=2)
        >>> report.grades_frame().columns[:5]
        ['grade', 'subjects', 'events', 'predicted', 'observed']
        """
        if by_landmark:
            return _frame(GradeSummary, self.grading.by_landmark if self.grading else [])
        return _frame(GradeSummary, self.grading.grades if self.grading else []).drop("landmark")

    def migration_frame(self, *, counts: bool = False) -> pl.DataFrame:
        """The migration matrix as a table.

        Parameters
        ----------
        counts : bool, default False
            Whether to give numbers of subjects, in place of shares of each row.

        Returns
        -------
        polars.DataFrame
            A row for each `grade` at the landmark. It has a column for each later grade, whose name follows `to_`, and
            then `event`, `exit` and `censored`. It is empty if there is no `grading`.

        Examples
        --------
        >>> scale = {"grades": [{"name": "low", "up_to": 0.1}, {"name": "high", "up_to": 1.0}], "horizon": 4}
        >>> spec = examples.pbc_spec() | {"master_scale": scale}
        >>> report = riskcast.backtest(examples.pbc(), spec, landmarks=[365], horizons=[4], folds=2)
        >>> report.migration_frame().columns
        ['grade', 'to_low', 'to_high', 'event', 'exit', 'censored']
        """
        rows = self.grading.migration if self.grading else []
        columns = [*(f"to_{each.grade}" for each in rows), *ENDINGS]
        blank = (None,) * len(columns)
        cells = [(each.grade, *(each.counts if counts else each.shares or blank)) for each in rows]
        schema = {"grade": pl.String} | dict.fromkeys(columns, pl.Int64 if counts else pl.Float64)
        return pl.DataFrame(cells, schema, orient="row")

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
        facts: dict[str, object] = {
            "design": self.design,
            "level": self.level,
            "segments": list(dict.fromkeys(each.segment for each in self.segments)),
            "AUC minus the other spec's": self.comparison_frame().filter(measure="auc")["difference"].to_list()
            if self.comparison
            else None,
        }
        if self.grading:
            doubted = [each.grade for each in self.grading.grades if each.too_low]
            facts["grades"] = [each.grade for each in self.grading.grades]
            facts["PD too low by Jeffreys' test"] = doubted or "in no grade"
        return Display(f"Backtest of {counted(len(self.trials), 'trial')}", facts, table, self.warnings)


def _frame(kind: type, rows: Sequence[object]) -> pl.DataFrame:
    return pl.DataFrame({each.name: [getattr(row, each.name) for row in rows] for each in fields(kind)})
