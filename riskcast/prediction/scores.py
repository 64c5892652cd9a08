"""What `Model.score` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from riskcast.errors import Notice, counted
from riskcast.io.display import ROWS_SHOWN, Display, Displayed
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.adverse import adverse_columns
from riskcast.prediction.grades import Grades
from riskcast.prediction.reasons import Reasons
from riskcast.spec.requests import CycleBasis

BY_PERIOD = ("marginal", "conditional")
CURVES = ("event_probability", "survival", "rmrl", "still_active", "future_count", *BY_PERIOD)


@dataclass(frozen=True, repr=False)
class Interval(Displayed):
    """Estimates with their pointwise confidence limits.

    Attributes
    ----------
    estimate, std_error : ndarray of shape (n_subjects, n_horizons)
        The estimate and its standard error.
    lower, upper : ndarray of shape (n_subjects, n_horizons)
        The confidence limits, at the level of the scores.
    band_lower, band_upper : ndarray of shape (n_subjects, n_horizons), or None
        Limits that hold at all horizons at once. With "bands" in `include`, F and S have them.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> scores = model.score(examples.pbc(), landmark=365, at_risk_only=True, horizons=[2, 4])
    >>> risk = scores.event_probability
    >>> risk.estimate.shape, bool((risk.lower < risk.upper).all())
    ((290, 2), True)
    """

    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    band_lower: Floats | None = None
    band_upper: Floats | None = None

    def _display(self) -> Display:
        subjects, horizons = self.estimate.shape
        rows, columns = _cells_shown(subjects, horizons)
        parts = {name: values[rows, columns] for name, values in vars(self).items() if values is not None}
        headline = f"Interval for {counted(subjects, 'subject')} at {counted(horizons, 'horizon')}"
        table = pl.DataFrame({"row": rows, "column": columns, **parts})
        return Display(headline, table=table, total_rows=self.estimate.size)


@dataclass(frozen=True, kw_only=True, repr=False)
class Scores(Displayed):
    """Each subject's predictions. Rows of each array follow `ids`, and columns follow `horizons`.

    Attributes
    ----------
    ids : sequence of str or int, of length n_subjects
        The subjects.
    landmarks : sequence of str or numbers, of length n_subjects
        The time that each subject is predicted from. Dates are ISO text.
    horizons : tuple of int, of length n_horizons
        In periods after the landmark.
    level : float
        The confidence level of every interval.
    cycle : {"current", "long_run"} or None
        Whether the risk is point-in-time or through-the-cycle. None if the model has no credit cycle.
    event_probability : Interval
        F, the cumulative incidence or PD: the probability of the event within each horizon, with exits competing.
    survival : Interval
        S: the probability of no event within each horizon, were there no exits.
    rmrl : Interval or None
        With "rmrl": the restricted mean residual life, which is the area under S, in periods.
    exits : dict of str to Interval
        With "exits": the cumulative incidence of each competing risk, by its name.
    still_active : Interval or None
        With "exits": the probability of neither the event nor an exit.
    future_count : Interval or None
        With "future_count": the expected rise in a joint model's count within each horizon.
    marginal : Interval or None
        With "marginal": the probability of the event in the horizon's own period.
    conditional : Interval or None
        With "marginal": the same, for a subject still active when that period begins.
    reasons : Reasons or None
        With "reasons": what each covariate adds to each subject's risk, and the principal adverse reasons.
    grades : Grades or None
        Each subject's grade, if the model has a master scale.
    scenarios : dict of str to Scores
        With `scenarios`: the scores under each, by its name. Everything else here is then of the weighted whole.
    weight : float
        Of the scenario that these scores are under; otherwise 1.
    subject_warnings : list of lists of Notice, of length n_subjects
        The warnings about each subject.
    warnings : list of Notice
        The warnings about the request as a whole.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> scores = model.score(examples.pbc(), landmark=365, at_risk_only=True, horizons=[2, 4])
    >>> scores
    Scores of 290 subjects, with 95% confidence intervals
      horizons: 2, 4
      ...
    """

    ids: Sequence[str | int]
    landmarks: Sequence[str | int | float]
    horizons: tuple[int, ...]
    level: float
    cycle: CycleBasis | None = None
    event_probability: Interval
    survival: Interval
    rmrl: Interval | None = None
    exits: dict[str, Interval]
    still_active: Interval | None = None
    future_count: Interval | None = None
    marginal: Interval | None = None
    conditional: Interval | None = None
    reasons: Reasons | None
    grades: Grades | None = None
    scenarios: dict[str, "Scores"] = field(default_factory=dict)
    weight: float = 1.0
    subject_warnings: list[list[Notice]]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """The scores as a table.

        Returns
        -------
        polars.DataFrame
            A row for each subject and horizon: `id`, `landmark` and `horizon`; each curve with its `_std_error`,
            `_lower` and `_upper`; and `warnings`. An exit's curve is named `exit_` and the exit's name. Where they
            apply, there are also:

            - `event_probability_under_` and each scenario's name.
            - `grade`, and the `grade_pd` that it rests on.
            - `reference_probability`, and `reason_` and each covariate's name: its contribution.
            - `adverse_1_code`, `adverse_1_text` and `adverse_1_missing`, and so on to 4; null where there are fewer.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.score(examples.pbc(), landmark=0).to_frame().columns[:5]
        ['id', 'landmark', 'horizon', 'event_probability', 'event_probability_std_error']
        """
        subject = np.repeat(np.arange(len(self.ids)), len(self.horizons))
        notes = [" ".join(notice.detail for notice in each + self.warnings) for each in self.subject_warnings]
        columns = {
            "id": pl.Series([str(each) for each in self.ids]).gather(subject),
            "landmark": pl.Series(self.landmarks, strict=False).gather(subject),
            "horizon": pl.Series(np.tile(self.horizons, len(self.ids))),
        }
        for name, curve in self._curves():
            for part, values in vars(curve).items():
                if values is not None:
                    columns[name if part == "estimate" else f"{name}_{part}"] = pl.Series(values.ravel())
        for name, own in self.scenarios.items():
            columns[f"event_probability_under_{name}"] = pl.Series(own.event_probability.estimate.ravel())
        if self.grades:
            columns["grade"] = pl.Series(self.grades.names, dtype=pl.String).gather(subject)
            columns["grade_pd"] = pl.Series(self.grades.pd[subject])
        if self.reasons:
            columns["reference_probability"] = pl.Series(self.reasons.reference_probability[subject])
            for name, values in zip(self.reasons.covariates, self.reasons.contributions.T, strict=True):
                columns[f"reason_{name}"] = pl.Series(values[subject])
            columns |= {name: own.gather(subject) for name, own in adverse_columns(self.reasons.adverse).items()}
        return pl.DataFrame(columns | {"warnings": pl.Series(notes).gather(subject)})

    def _curves(self) -> Iterator[tuple[str, Interval]]:
        for name in CURVES:
            if curve := getattr(self, name):
                yield name, curve
        yield from ((f"exit_{name}", curve) for name, curve in self.exits.items())

    def _display(self) -> Display:
        rows, columns = _cells_shown(len(self.ids), len(self.horizons))
        event = self.event_probability
        table = {
            "id": [str(self.ids[at]) for at in rows.tolist()],
            "landmark": [str(self.landmarks[at]) for at in rows.tolist()],
            "horizon": np.array(self.horizons)[columns],
            "event_probability": event.estimate[rows, columns],
            "lower": event.lower[rows, columns],
            "upper": event.upper[rows, columns],
        }
        if self.grades:
            table["grade"] = [self.grades.names[at] for at in rows.tolist()]
        warned = sum(map(bool, self.subject_warnings))
        facts = {
            "horizons": self.horizons,
            "curves": [name for name, _ in self._curves()],
            "scenarios": [f"{name} ({own.weight:.3g})" for name, own in self.scenarios.items()] or None,
            "reasons": self.reasons.covariates if self.reasons else None,
            "subject_warnings": f"for {counted(warned, 'subject')}" if warned else None,
        }
        headline = f"Scores of {counted(len(self.ids), 'subject')}, with {self.level * 100:g}% confidence intervals"
        return Display(headline, facts, pl.DataFrame(table), self.warnings, event.estimate.size)


def _cells_shown(subjects: int, horizons: int) -> tuple[Ints, Ints]:
    """The rows and columns of the first subjects, at as many of the last horizons as there is room for."""
    rows = np.arange(min(subjects, ROWS_SHOWN))
    columns = np.arange(horizons)[-(ROWS_SHOWN // max(len(rows), 1)) :]
    return np.repeat(rows, len(columns)), np.tile(columns, len(rows))
