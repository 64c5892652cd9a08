"""What monitoring finds. The service stores these, so they hold aggregates only, and a new field needs a default."""

from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import ROWS_SHOWN, Display, Displayed
from riskcast.validation.summary import RiskGroup

AlertKind = Literal["count_high", "count_low", "auc_fall", "miscalibration", "drift"]
Time = str | int | float


@dataclass(frozen=True, kw_only=True)
class MaturedForecast:
    """A forecast from one landmark over one horizon, beside what happened.

    Attributes
    ----------
    horizon : int
        In periods.
    end : str or number
        When the horizon ended.
    expected, lower, upper : number
        The expected number of events, and its prediction interval.
    events : int
        The events that were recorded.
    observed : float
        The events, weighted to allow for censoring (IPCW).
    count_p_value : float
        Two-sided: the forecast's chance of a count so far out, allowing for the credit cycle.
    binomial_p_value : float
        The same by the binomial test, which allows for luck alone.
    auc, expected_auc : float or None
        The AUC by IPCW, and what it would be if every subject's probability were right. None with no events.
    auc_p_value : float or None
        The chance of so low an AUC, if every probability were right.
    calibration_slope, calibration_slope_lower, calibration_slope_upper : float or None
        As in a backtest, with its confidence limits. It should be 1. None where there are too few events.
    slope_p_value : float or None
        Two-sided, of a slope of 1.
    brier : float
        The Brier score by IPCW.
    calibration : list of RiskGroup
        Predicted beside observed risk, by decile.
    data_alarm : bool
        Whether it rests on a period whose data look wrong. It then raises no alert.
    """

    horizon: int
    end: Time
    expected: float
    lower: int
    upper: int
    events: int
    observed: float
    count_p_value: float
    binomial_p_value: float
    auc: float | None
    expected_auc: float | None
    auc_p_value: float | None
    calibration_slope: float | None
    calibration_slope_lower: float | None
    calibration_slope_upper: float | None
    slope_p_value: float | None
    brier: float
    calibration: list[RiskGroup]
    data_alarm: bool = False


@dataclass(frozen=True, kw_only=True)
class TermDrift:
    """How far the score or one term lies from the fit's, among those at risk at a landmark.

    Attributes
    ----------
    name : str
        The term, or "event_probability".
    covariate : str or None
        The covariate that the term belongs to; None for the score.
    psi : float
        The population stability index, as `Model.drift` gives it.
    p_value : float
        The chance of so large an index from sampling alone.
    moves_with_time : bool
        Whether it drifts by itself, as an age, an amortising balance or a series does. It then raises no alert.
    """

    name: str
    covariate: str | None
    psi: float
    p_value: float
    moves_with_time: bool


@dataclass(frozen=True, kw_only=True)
class MonitoredLandmark:
    """What was forecast at one landmark, and how it has turned out so far.

    Attributes
    ----------
    landmark : str or number
        The time predicted from.
    snapshot : int or None
        In the service, the snapshot that was live before the outcomes arrived.
    subjects : int
        How many were at risk.
    forecasts : list of MaturedForecast
        One for each horizon that has matured.
    drift : list of TermDrift
        The score's, and then each term's.
    data_alarm : bool
        Whether the subjects' values rest on a period whose data look wrong. Their drift then raises no alert.
    """

    landmark: Time
    snapshot: int | None = None
    subjects: int
    forecasts: list[MaturedForecast]
    drift: list[TermDrift]
    data_alarm: bool = False


@dataclass(frozen=True, kw_only=True)
class Alert:
    """A run of findings of one kind.

    Attributes
    ----------
    kind : {"count_high", "count_low", "auc_fall", "miscalibration", "drift"}
        What was found.
    covariate : str or None
        The one that drifted. None for the score's drift, and for the other kinds.
    since, until : str or number
        The data's dates at the first and the latest finding.
    active : bool
        Whether there was a finding in the last three periods.
    snapshot : int or None
        In the service, the snapshot of the latest finding.
    detail : str
        The latest finding, in words.
    """

    kind: AlertKind
    covariate: str | None
    since: Time
    until: Time
    active: bool
    snapshot: int | None
    detail: str


_COLUMNS = {
    **dict.fromkeys(("horizon", "subjects"), pl.Int64),
    "expected": pl.Float64,
    **dict.fromkeys(("lower", "upper", "events"), pl.Int64),
    **dict.fromkeys(("observed", "count_p_value", "binomial_p_value"), pl.Float64),
    **dict.fromkeys(("auc", "expected_auc", "auc_p_value"), pl.Float64),
    **dict.fromkeys(("calibration_slope", "calibration_slope_lower", "calibration_slope_upper"), pl.Float64),
    **dict.fromkeys(("slope_p_value", "brier", "score_psi"), pl.Float64),
    "data_alarm": pl.Boolean,
}
_DRIFT_COLUMNS = {"name": pl.String, "psi": pl.Float64, "p_value": pl.Float64, "moves_with_time": pl.Boolean}


@dataclass(frozen=True, repr=False)
class Monitoring(Displayed):
    """How a fitted model's forecasts have turned out since its data ended.

    Attributes
    ----------
    level : float
        The level of the prediction and confidence intervals.
    landmarks : list of MonitoredLandmark
        In order of time, each with its drift and its forecasts that have matured.
    alerts : list of Alert
        In the order in which they began, whether or not they are still active.
    warnings : list of Notice
        What was left out, and why.

    Examples
    --------
    >>> tape, spec = examples.synthetic_loans(300), examples.loan_spec() | {"horizon": 1}
    >>> spec["data"]["as_of"] = "2024-09-30"
    >>> [len(each.forecasts) for each in riskcast.fit(tape, spec).monitor(tape).landmarks]
    [1, 1, 1, 0]
    """

    level: float
    landmarks: list[MonitoredLandmark]
    alerts: list[Alert]
    warnings: list[Notice] = field(default_factory=list)

    def to_frame(self) -> pl.DataFrame:
        """The forecasts that have matured, as a table.

        Returns
        -------
        polars.DataFrame
            A row for each `landmark` and `horizon`, with the `subjects` at risk, their `score_psi`, and the attributes
            of a `MaturedForecast` but `end` and `calibration`.

        Examples
        --------
        >>> tape, spec = examples.synthetic_loans(300), examples.loan_spec() | {"horizon": 1}
        >>> spec["data"]["as_of"] = "2024-10-31"
        >>> riskcast.fit(tape, spec).monitor(tape).to_frame()["landmark", "horizon"].rows()
        [('2024-10-31', 1), ('2024-11-30', 1)]
        """
        rows = [
            vars(each) | vars(forecast) | {"score_psi": each.drift[0].psi if each.drift else None}
            for each in self.landmarks
            for forecast in each.forecasts
        ]
        return _frame(rows, _COLUMNS)

    def drift_frame(self) -> pl.DataFrame:
        """The drift as a table.

        Returns
        -------
        polars.DataFrame
            A row for each `landmark` and `name`, with `psi`, `p_value` and `moves_with_time`.

        Examples
        --------
        >>> tape, spec = examples.synthetic_loans(300), examples.loan_spec() | {"horizon": 1}
        >>> spec["data"]["as_of"] = "2024-10-31"
        >>> drift = riskcast.fit(tape, spec).monitor(tape).drift_frame()
        >>> drift.filter("moves_with_time")["name"].unique(maintain_order=True).to_list()
        ['event_probability', 'log_balance', 'loan_age']
        """
        return _frame([vars(each) | vars(term) for each in self.landmarks for term in each.drift], _DRIFT_COLUMNS)

    def _display(self) -> Display:
        frame, active = self.to_frame(), [each for each in self.alerts if each.active]
        columns = ("landmark", "horizon", "expected", "lower", "upper", "observed", "auc", "expected_auc")
        ends = [forecast.end for each in self.landmarks for forecast in each.forecasts]
        newest = sorted(range(len(ends)), key=ends.__getitem__, reverse=True)[:ROWS_SHOWN]
        facts: dict[str, object] = {
            "level": self.level,
            "alerts": f"{len(active)} active, {len(self.alerts) - len(active)} ended" if self.alerts else "none",
            **{f"alert {at}": each.detail for at, each in enumerate(active[:ROWS_SHOWN], 1)},
        }
        headline = f"Monitoring of {counted(frame.height, 'forecast')} from {counted(len(self.landmarks), 'landmark')}"
        table = frame.select(*columns, "calibration_slope", "score_psi")[newest]
        return Display(headline, facts, table, self.warnings, frame.height)


def matured_horizons(landmarks: list[MonitoredLandmark]) -> list[int]:
    return sorted({forecast.horizon for each in landmarks for forecast in each.forecasts})


def _frame(rows: list[dict[str, object]], columns: dict[str, type[pl.DataType]]) -> pl.DataFrame:
    landmarks = pl.Series("landmark", [row["landmark"] for row in rows], strict=False)
    return pl.DataFrame([landmarks, *(pl.Series(name, [row[name] for row in rows], columns[name]) for name in columns)])
