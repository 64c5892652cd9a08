"""A fitted model, as the library's users hold it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from riskcast.errors import Notice
from riskcast.io.display import Display, Displayed
from riskcast.io.export import write_atomically
from riskcast.io.frames import TableSource
from riskcast.methods.interface import FittedMethod
from riskcast.methods.summary import summarise
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.losses.provision import expected_loss
from riskcast.prediction.losses.results import ExpectedLoss
from riskcast.prediction.partial_effects import partial_effects
from riskcast.prediction.portfolio.forecast import forecast_portfolio
from riskcast.prediction.portfolio.results import Portfolio
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.restating import with_master_scale, with_reasons
from riskcast.prediction.score_request import score_subjects
from riskcast.prediction.scores import Scores
from riskcast.spec import INTERCEPT, Spec
from riskcast.spec.losses import Losses
from riskcast.spec.requests import (
    DEFAULT_DRAWS,
    CycleBasis,
    ExpectedLossOptions,
    Extra,
    IntervalScale,
    Landmark,
    PortfolioMethod,
    PortfolioOptions,
    PredictionOptions,
    ScoreOptions,
    Shock,
    SubjectList,
    Tail,
)
from riskcast.spec.scenarios import Series
from riskcast.spec.schema import validated
from riskcast.storage import pack
from riskcast.validation.diagnostics import Diagnostics, diagnose
from riskcast.validation.drift import Drift, measure_drift
from riskcast.validation.monitoring.monitor import MonitorOptions, monitor
from riskcast.validation.monitoring.results import Monitoring

__all__ = ["Diagnostics", "Model"]

_SCORE_DEFAULTS = dict(ScoreOptions())


@dataclass(frozen=True, eq=False, repr=False)
class Model(Displayed):
    """A fitted model. It never changes; get one from `fit` or `load`.

    Attributes
    ----------
    spec : Spec
        The definition that was fitted.
    warnings : tuple of Notice
        What the fit left out, filled in or measured poorly, and where it is miscalibrated.
    diagnostics : Diagnostics
        What the fit used of the data, and how it went.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> model
    Model of death, fitted to 312 subjects
      method: forward_intensity
      period: 182.625
      horizon: 4
      outcomes: 140 death, 29 transplant
      ...
    """

    _model: FittedModel

    @property
    def spec(self) -> Spec:
        """The definition that was fitted."""
        return self._model.spec

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What the fit left out, filled in or measured poorly."""
        return self._model.warnings

    @property
    def diagnostics(self) -> Diagnostics:
        """What the fit used of the data, and how it went."""
        return self._diagnostics

    def summary(self) -> pl.DataFrame:
        """Each coefficient with its hazard ratio, that ratio's 95% limits, and Wald's test.

        Returns
        -------
        polars.DataFrame
            The rows of `coefficients`, with `cause`, `step`, `term`, `estimate` and `std_error`, and then:

            - `hazard_ratio`: exp(`estimate`), for one unit of the term. The intercept's is the hazard per period with
              every term at 0. A shaped model's is with every term at its mean, and its curves give their mean slopes.
            - `lower`, `upper`: the ratio's 95% limits. They are Wald's, or a bootstrap's percentiles.
            - `p_value`: two-sided, from `estimate` / `std_error`.

            A term that the lasso dropped has a ratio of 1, and no limits or test unless some resamples kept it. A ratio
            too large for a float is null.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> age = model.summary().filter(cause="death", step=0, term="age")
        >>> [round(age[name].item(), 2) for name in ("lower", "hazard_ratio", "upper")]
        [1.02, 1.04, 1.07]
        """
        return summarise(self.coefficients())

    def coefficients(self) -> pl.DataFrame:
        """Each term's effect on the log hazard per period, in the data's units.

        Returns
        -------
        polars.DataFrame
            `cause`, `step`, `term`, `estimate` and `std_error`. Step 0 is the coming period. A joint model's `step` is
            null, and it adds the 95% limits `lower` and `upper`, `simulation_error` and `selected`.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.coefficients().filter(cause="death", step=0)["term"].to_list()
        ['intercept', 'age', 'edema', 'log_bili', 'albumin', 'log_protime']
        """
        return self._fitted.coefficients()

    def partial_effects(
        self, covariates: Sequence[str] | str | None = None, *, steps: Sequence[int] | None = None
    ) -> pl.DataFrame:
        """Each covariate's curve: how the hazard changes with its value, with a pointwise 95% band.

        A number is compared with its median in the fit, and a category with its reference level. The other covariates
        are held at those same references, which matters where covariates interact.

        Parameters
        ----------
        covariates : str or sequence of str, optional
            Their names in the spec; by default all. An interaction has no curve of its own.
        steps : sequence of int, optional
            Step 0 is the coming period. By default the first, the middle and the last. A joint model has one hazard
            for all steps, so its `step` is null.

        Returns
        -------
        polars.DataFrame
            A row for each `covariate`, `cause` that it acts on, `step` and value, with:

            - `value`: a number at the landmark, in the data's units. A `transform` is undone, except under a trend.
              An age or a time to maturity is in periods.
            - `level`: a category's level. Both are null in the row for a missing value, if it has a `missing_flag`.
            - `is_reference`: whether this is the value that the others are compared with.
            - `estimate`, `std_error`: the log hazard ratio, and its standard error.
            - `hazard_ratio`, `lower`, `upper`: the ratio and its Wald limits. One too large for a float is null.

        Raises
        ------
        InputError
            If the model has no such covariate or step.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> curve = model.partial_effects("log_bili", steps=[0]).filter(cause="death")
        >>> curve.filter("is_reference")["hazard_ratio"].item(), round(curve["value"].max())
        (1.0, 40)
        """
        return partial_effects(self._model, covariates, steps)

    def processes(self) -> pl.DataFrame:
        """The parameters of the paths that a joint model's covariates follow.

        Returns
        -------
        polars.DataFrame
            `covariate`, `parameter`, `estimate`, `std_error`, and the 95% limits `lower` and `upper`. Slopes and
            reversion are per period. It has no rows for forward intensity.

        Examples
        --------
        >>> covariates = [{"column": "albumin", "process": "linear_mixed"}]
        >>> spec = examples.pbc_spec() | {"method": "joint", "covariates": covariates, "options": {"draws": 8}}
        >>> riskcast.fit(examples.pbc().head(400), spec).processes()["parameter"].to_list()
        ['intercept_mean', 'slope_mean', 'intercept_sd', 'slope_sd', 'correlation', 'noise_sd']
        """
        return self._fitted.processes()

    def baselines(self, *, centred: bool = False) -> pl.DataFrame:
        """A joint model's cumulative baseline hazards.

        Parameters
        ----------
        centred : bool, default False
            Whether every term is at its mean in the fit, rather than at 0.

        Returns
        -------
        polars.DataFrame
            `cause`, `time` in periods since origin, `estimate`, `std_error`, and the 95% limits `lower` and `upper`.
            It has no rows for forward intensity.

        Examples
        --------
        >>> spec = examples.pbc_spec() | {"method": "joint", "covariates": [{"column": "age"}]}
        >>> riskcast.fit(examples.pbc(), spec).baselines(centred=True).filter(time=4)["cause"].to_list()
        ['death', 'transplant']
        """
        return self._fitted.baselines(centred)

    def score(
        self,
        data: TableSource | SubjectList,
        *,
        landmark: Landmark | None = None,
        at_risk_only: bool = False,
        horizons: Sequence[int] | None = None,
        level: float = 0.95,
        include: Sequence[Extra] = (),
        interval: IntervalScale = "log_log",
        tail: Tail = "refuse",
        scenario: Mapping[str, Sequence[float]] | Sequence[Series] = (),
        scenarios: Sequence[Mapping[str, object]] = (),
        maturity: str | int | Mapping[str, str] | None = None,
        cycle: CycleBasis = "current",
        tables: Mapping[str, TableSource] | None = None,
    ) -> Scores:
        """Each subject's probability of the event within each horizon, with confidence intervals.

        Parameters
        ----------
        data : polars or pandas frame, path, File, or list of mappings
            The subjects' histories. Of a frame or a file, subjects that have closed are left out. In a list, each has
            an `id` and a `history` of rows with the data's column names, and may have a `landmark` and a `scenario`.
        landmark : date, number or str, optional
            The time to predict from; by default each subject's last row. Later rows are never read.
        at_risk_only : bool, default False
            Whether to keep only the subjects of a frame or a file that are under observation at the landmark.
        horizons : sequence of int, optional
            In periods after the landmark; by default all from 1 to the spec's horizon.
        level : float, default 0.95
            The confidence level of the intervals and bands.
        include : sequence of str, optional
            What to add: "rmrl" (restricted mean residual life), "bands" (simultaneous over the horizons), "exits",
            "future_count", "marginal" (period by period) and "reasons". `Scores` describes each.
        interval : {"log_log", "symmetric"}, default "log_log"
            The scale of the intervals. "symmetric" is estimate ± z × standard error, cut off at 0 and 1.
        tail : {"refuse", "flat"}, default "refuse"
            "flat" allows horizons past the fitted one, by carrying on at the last fitted hazards.
        scenario : mapping of str to sequence of float, optional
            Each `external` covariate's values in the periods after the landmark. The last value carries on. To have it
            return to its long-run mean, give a mapping of its `values` and the periods to `revert_over`.
        scenarios : sequence of mappings, optional
            Several futures, each with a `name`, a `weight`, and its `series` in the form of a `scenario`. The weights
            add up to 1. The result is the weighted whole, and holds each scenario's too.
        maturity : str, int or mapping, optional
            The column of the time at which each subject's term ends; or the periods that it has left, as one number or
            as `{"periods_left": column}`. Its curves are flat from there.
        cycle : {"current", "long_run"}, default "current"
            For a model with a credit cycle. "current" gives point-in-time risk, from the cycle's state at the landmark;
            "long_run" gives through-the-cycle risk.
        tables : mapping of str to frame, path or File, optional
            The tables of the spec's `joins`, by name. A table of subjects may be left out if `data` has its columns.

        Returns
        -------
        Scores
            Arrays of subjects by horizons, and warnings for each subject.

        Raises
        ------
        InputError
            If an option or the data cannot be used, or a horizon is past the fitted one.
        FitError
            If the values are so extreme that the model gives no finite answer.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> visit = {"day": 0, "age": 71.9, "edema": 0.5, "bili": 2.0, "albumin": 3.26, "protime": 11.4}
        >>> model.score([{"id": "97", "history": [visit]}], horizons=[2, 4]).event_probability.estimate.round(2)
        array([[0.14, 0.31]])
        """
        fields = {
            "landmark": landmark,
            "horizons": horizons,
            "level": level,
            "tail": tail,
            "scenario": scenario,
            "scenarios": scenarios,
            "include": include,
            "interval": interval,
            "maturity": maturity,
            "cycle": cycle,
        }
        # Validating a default would cost a small score a twentieth of its time.
        stated = {name: value for name, value in fields.items() if value is not _SCORE_DEFAULTS[name]}
        options = validated(ScoreOptions, stated, "invalid_request")
        return score_subjects(PredictionRequest.of(self._model, data, options, bool(at_risk_only), tables), options)

    def portfolio(
        self,
        data: TableSource | SubjectList,
        *,
        landmark: Landmark | None = None,
        at_risk_only: bool | None = None,
        horizons: Sequence[int] | None = None,
        level: float = 0.95,
        method: PortfolioMethod = "auto",
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        shock: Shock = "auto",
        tail: Tail = "refuse",
        scenario: Mapping[str, Sequence[float]] | Sequence[Series] = (),
        scenarios: Sequence[Mapping[str, object]] = (),
        maturity: str | int | Mapping[str, str] | None = None,
        quantiles: Sequence[float] = (),
        segment: str | None = None,
        losses: Mapping[str, object] | Losses | None = None,
        cycle: CycleBasis = "current",
        tables: Mapping[str, TableSource] | None = None,
    ) -> Portfolio:
        """The number of events in a group of subjects, and their cost, with prediction intervals.

        Parameters
        ----------
        data : polars or pandas frame, path, File, or list of mappings
            The subjects' histories, as for `score`.
        landmark : date, number or str, optional
            The time to predict from; by default the latest in a frame or a file, or a listed subject's last row.
        at_risk_only : bool, optional
            Whether to count only those under observation at the landmark, which needs the status column. By default
            that holds for a frame or a file, and a list counts all its subjects.
        horizons : sequence of int, optional
            In periods after the landmark; by default all from 1 to the spec's horizon.
        level : float, default 0.95
            The level of the prediction intervals.
        method : {"auto", "resample", "analytic"}, default "auto"
            "resample" simulates the parameters, the shock and the outcomes. "auto" takes "analytic" where that is
            accurate, and there is a cycle, there are `losses`, or resampling would be slow or noisy.
        draws : int, default 2000
            The number of simulations, from 100 to 200,000.
        seed : int, default 0
            Fixes the simulations.
        shock : {"auto", "none"}, default "auto"
            "auto" allows for the credit cycle's future, if the model has one. "none" takes the subjects as independent
            about the cycle's centre.
        tail : {"refuse", "flat"}, default "refuse"
            As for `score`.
        scenario : mapping of str to sequence of float, optional
            As for `score`.
        scenarios : sequence of mappings, optional
            As for `score`.
        maturity : str, int or mapping, optional
            As for `score`. A subject can have no event after it.
        quantiles : sequence of float, optional
            Further quantiles of the count and of the loss, such as 0.99.
        segment : str, optional
            A column by which to break the answer down.
        losses : mapping, optional
            `exposure` (EAD) and `loss_given_default` (LGD), as for `expected_loss`. It may add a `discount_rate`,
            `periods_per_year` where times are numbers, and a `tail_level` (0.99).
        cycle : {"current", "long_run"}, default "current"
            As for `score`.
        tables : mapping of str to frame, path or File, optional
            The tables of the spec's `joins`, by name. A table of subjects may be left out if `data` has its columns.

        Returns
        -------
        Portfolio
            Arrays by horizon, for the whole and for each segment.

        Raises
        ------
        InputError
            If an option or the data cannot be used, nobody is at risk, or an id is repeated.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.portfolio(examples.pbc(), landmark=365, horizons=[2, 4]).events.expected.round()
        array([16., 33.])
        """
        common = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail, "scenario": scenario}
        sampling = {"method": method, "draws": draws, "seed": seed, "shock": shock, "cycle": cycle}
        totals = {
            "quantiles": quantiles,
            "segment": segment,
            "losses": losses,
            "maturity": maturity,
            "scenarios": scenarios,
        }
        options = validated(PortfolioOptions, common | sampling | totals, "invalid_request")
        return forecast_portfolio(PredictionRequest.of(self._model, data, options, at_risk_only, tables), options)

    def expected_loss(
        self,
        data: TableSource | SubjectList,
        *,
        exposure: str | float | Mapping[str, object],
        loss_given_default: str | float,
        discount_rate: str | float = 0,
        periods_per_year: float | None = None,
        maturity: str | int | Mapping[str, str] | None = None,
        scenarios: Sequence[Mapping[str, object]] = (),
        staging: Mapping[str, object] | None = None,
        segment: str | None = None,
        overlays: Sequence[Mapping[str, object]] = (),
        landmark: Landmark | None = None,
        at_risk_only: bool | None = None,
        level: float = 0.95,
        cycle: CycleBasis = "current",
        tables: Mapping[str, TableSource] | None = None,
    ) -> ExpectedLoss:
        """Each loan's expected credit loss over twelve months and over its life, with stages and totals.

        A loss is the sum over the periods ahead of the chance of default in that period × the balance at its start ×
        the LGD, discounted from its end. Past the fitted horizon the last fitted hazards carry on, with a warning.

        Parameters
        ----------
        data : polars or pandas frame, path, File, or list of mappings
            The loans' histories, as for `portfolio`.
        exposure : str, number or mapping
            A column or an amount that stays as it is. Or a `balance` with a `schedule` of "annuity", "linear" or
            "bullet", and for an annuity the year's interest `rate`. Or a `balance` with the `limit` and
            `conversion_factor` of a revolving line. Each is a column or a number.
        loss_given_default : str or float
            The LGD: a column, or one share from 0 to 1.
        discount_rate : str or float, default 0
            A year's, as a share, such as each loan's effective interest rate: a column or one number.
        periods_per_year : float, optional
            Needed where the model's times are numbers.
        maturity : str, int or mapping, optional
            As for `score`. Without it, a loan's life is the model's horizon, or a year if that is longer.
        scenarios : sequence of mappings, optional
            As for `score`.
        staging : mapping, optional
            The rules for stage 2: `relative` and `absolute` thresholds on the rise in lifetime PD since origination,
            and a `backstop` on the column of `arrears`. Loans in default, or with `default_at` arrears, are stage 3.
            `origination_pd` names your own column to compare with. By default every loan takes its lifetime loss.
        segment : str, optional
            A column by which to break the totals down.
        overlays : sequence of mappings, optional
            Each has a `name`, a `multiplier`, and optionally the `segment` that it covers.
        landmark : date, number or str, optional
            The reporting time, as for `portfolio`.
        at_risk_only : bool, optional
            As for `portfolio`.
        level : float, default 0.95
            Of the totals' confidence intervals.
        cycle : {"current", "long_run"}, default "current"
            As for `score`.
        tables : mapping of str to frame, path or File, optional
            As for `portfolio`.

        Returns
        -------
        ExpectedLoss
            The loans in `to_frame()`, and the totals by stage, segment, scenario and period.

        Raises
        ------
        InputError
            If an option or the data cannot be used, such as a negative balance or a rate given as a percentage.

        Examples
        --------
        >>> tape = examples.synthetic_loans(500)
        >>> model = riskcast.fit(tape, examples.loan_spec())
        >>> provision = model.expected_loss(
        ...     tape,
        ...     exposure={"balance": "balance", "schedule": "annuity", "rate": 0.07},
        ...     loss_given_default=0.4,
        ...     maturity=24,
        ...     staging={"relative": 2, "arrears": "missed_in_a_row", "backstop": 1},
        ... )
        >>> [each.name for each in provision.by_stage][:2]
        ['1', '2']
        """
        terms = {"exposure": exposure, "loss_given_default": loss_given_default, "discount_rate": discount_rate}
        life = {"periods_per_year": periods_per_year, "maturity": maturity, "landmark": landmark, "cycle": cycle}
        totals = {"scenarios": scenarios, "staging": staging, "segment": segment, "overlays": overlays, "level": level}
        options = validated(ExpectedLossOptions, terms | life | totals, "invalid_request")
        return expected_loss(PredictionRequest.of(self._model, data, options, at_risk_only, tables), options)

    def drift(
        self,
        data: TableSource | SubjectList,
        *,
        landmark: Landmark | None = None,
        at_risk_only: bool | None = None,
        tables: Mapping[str, TableSource] | None = None,
    ) -> Drift:
        """How far a group's terms and scores lie from those of the fit, by the population stability index (PSI).

        Parameters
        ----------
        data : polars or pandas frame, path, File, or list of mappings
            The subjects' histories, as for `score`.
        landmark : date, number or str, optional
            The time at which to compare them, as for `portfolio`.
        at_risk_only : bool, optional
            As for `portfolio`.
        tables : mapping of str to frame, path or File, optional
            The tables of the spec's `joins`, by name. A table of subjects may be left out if `data` has its columns.

        Returns
        -------
        Drift
            The index of the score and of each term.

        Raises
        ------
        InputError
            If the data cannot be used, or the model was saved without the bins to compare with.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.drift(examples.pbc(), landmark=365).score.psi < 0.1
        True
        """
        options = validated(PredictionOptions, {"landmark": landmark}, "invalid_request")
        return measure_drift(PredictionRequest.of(self._model, data, options, at_risk_only, tables))

    def monitor(
        self,
        data: TableSource,
        *,
        landmarks: Sequence[Landmark] | None = None,
        horizons: Sequence[int] | None = None,
        level: float = 0.95,
        thresholds: Mapping[str, float | None] | None = None,
        tables: Mapping[str, TableSource] | None = None,
    ) -> Monitoring:
        """Compare what the model would have forecast since its data ended with what then happened. Nothing is refitted.

        Each forecast is made from the rows dated up to its landmark, in the data and in any joined series.

        Parameters
        ----------
        data : polars or pandas frame, path or File
            The whole book as it stands now, with its history and the subjects that have closed, laid out as in the fit.
        landmarks : sequence of dates or numbers, optional
            The times to predict from, none of them before the fit's data end. By default every period from then on.
        horizons : sequence of int, optional
            In periods, and at most 12 of them. By default 1, and a quarter, half and all of the spec's horizon.
        level : float, default 0.95
            The level of the intervals. It has no bearing on the alerts.
        thresholds : mapping, optional
            An alert needs a p-value under `significance` (0.001), and a miss beyond `largest_count_error` (0.1 of the
            expected count), `largest_auc_drop` (0.05), `largest_slope_error` (0.25) or `largest_psi` (0.25). A size
            that is None turns its alert off. A count must also pass `cycle_significance` (0.01), which allows for the
            credit cycle.
        tables : mapping of str to frame, path or File, optional
            The tables of the spec's `joins`, by name.

        Returns
        -------
        Monitoring
            Each landmark's drift; the count, AUC and calibration at each horizon that has matured; and the alerts.

        Raises
        ------
        InputError
            If the model has no calendar, the fit saw past a landmark, or an option or the data cannot be used.

        Examples
        --------
        >>> tape, spec = examples.synthetic_loans(300), examples.loan_spec() | {"horizon": 3}
        >>> spec["data"]["as_of"] = "2024-06-30"
        >>> found = riskcast.fit(tape, spec).monitor(tape, horizons=[3])
        >>> found.to_frame().height, found.alerts
        (4, [])
        """
        fields = {"landmarks": landmarks, "horizons": horizons, "level": level, "thresholds": thresholds or {}}
        return monitor(self._model, data, tables, validated(MonitorOptions, fields, "invalid_request"))

    def with_master_scale(self, master_scale: Mapping[str, object] | None) -> "Model":
        """A copy with the same estimates and another master scale.

        Parameters
        ----------
        master_scale : mapping or None
            As in a spec: the `grades`, each with a `name` and the PD that it runs `up_to`. None removes the scale.

        Returns
        -------
        Model
            Its scores have grades on that scale.

        Raises
        ------
        InputError
            If the scale is not valid.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> scale = {"grades": [{"name": "low", "up_to": 0.1}, {"name": "high", "up_to": 1}]}
        >>> len(model.with_master_scale(scale).spec.master_scale.grades)
        2
        """
        return Model(with_master_scale(self._model, master_scale))

    def with_reasons(self, reasons: Mapping[str, Mapping[str, str] | None]) -> "Model":
        """A copy with the same estimates and other wording for its adverse reasons.

        Parameters
        ----------
        reasons : mapping of str to mapping or None
            By a covariate's name, its `code` and `text`. None removes them, and a covariate left out keeps its own.

        Returns
        -------
        Model
            Its scores give their reasons in those words.

        Raises
        ------
        InputError
            If the model has no such covariate, or a code or a text is not valid.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.with_reasons({"age": {"code": "R1", "text": "Age"}}).spec.covariates[0].reason.code
        'R1'
        """
        return Model(with_reasons(self._model, reasons))

    def to_bytes(self) -> bytes:
        """The model in the form that `load` reads.

        Returns
        -------
        bytes
            A zip archive of JSON and plain arrays. Nothing is pickled.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> riskcast.load(model.to_bytes()).summary().equals(model.summary())
        True
        """
        return pack(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load` reads.

        Parameters
        ----------
        path : path
            A file that is already there is replaced, and only once the new one is whole.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> riskcast.fit(examples.pbc(), examples.pbc_spec()).save("pbc.riskcast")
        >>> riskcast.load("pbc.riskcast").spec.event.name
        'death'
        """
        write_atomically(self.to_bytes(), Path(path))

    def _display(self) -> Display:
        spec, data = self.spec, self._model.data
        coming_period = pl.col("step").fill_null(0) == 0
        table = self.summary().filter(coming_period, pl.col("term") != INTERCEPT).drop("step")
        facts = {
            "method": spec.method,
            "period": spec.period if spec.dated else f"{spec.period:g}",
            "horizon": spec.horizon,
            "outcomes": [f"{each.count:,} {each.cause}" for each in data.outcomes],
            "hazard ratios": "in the coming period; see summary() for all" if table.height else None,
        }
        return Display(f"Model of {spec.event.name}, fitted to {data.subjects:,} subjects", facts, table, self.warnings)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._model)

    @property
    def _fitted(self) -> FittedMethod[Any]:
        return self._model.fitted
