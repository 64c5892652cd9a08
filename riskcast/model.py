"""Fit a model, and ask it questions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from riskcast.curves import Predictor
from riskcast.errors import InputError, Notice
from riskcast.forward.fitted import ForwardFitted
from riskcast.forward.predictor import Block
from riskcast.joint.estimate import JointFit
from riskcast.joint.fitted import JointFitted
from riskcast.joint.report import BASELINE_COLUMNS, PROCESS_COLUMNS
from riskcast.joint.scenarios import check_scenario
from riskcast.panel.clock import Clock
from riskcast.panel.cohort import Cohort
from riskcast.panel.selection import listed_subjects, open_subjects, refuse_repeated_ids, subjects_at_risk
from riskcast.panel.summary import DataSummary
from riskcast.parts import Spread, in_turn
from riskcast.portfolio import INDEPENDENCE, Portfolio, count_events, pooled_warnings
from riskcast.progress import Progress, between, silent
from riskcast.requests import (
    DEFAULT_DRAWS,
    Extra,
    IntervalScale,
    Landmark,
    Outlook,
    PortfolioMethod,
    PortfolioOptions,
    ScoreOptions,
    Seeded,
    Series,
    Shock,
    Subjects,
    Tail,
)
from riskcast.schema import checked
from riskcast.scores import Scores, score_intervals
from riskcast.spec import Spec
from riskcast.storage import METHODS, Fitted, pack, unpack
from riskcast.tables.export import write_whole
from riskcast.tables.frames import to_frame


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A fitted model. It never changes; get one from `fit` or `load`."""

    spec: Spec = field(repr=False)
    diagnostics: "Diagnostics"
    warnings: tuple[Notice, ...]
    _fitted: Fitted = field(repr=False)

    def coefficients(self) -> pl.DataFrame:
        """`cause`, `step`, `term`, `estimate` and `std_error`, for log rates per period in the data's units."""
        return self._fitted.coefficients()

    def processes(self) -> pl.DataFrame:
        """The parameters of a joint model's random paths; slopes and reversion are per period."""
        fitted = self._fitted
        return fitted.processes() if isinstance(fitted, JointFitted) else pl.DataFrame(schema=PROCESS_COLUMNS)

    def baselines(self, *, centred: bool = False) -> pl.DataFrame:
        """A joint model's cumulative baseline rates, with every term at 0 or, if `centred`, at its mean."""
        fitted = self._fitted
        return fitted.baselines(centred) if isinstance(fitted, JointFitted) else pl.DataFrame(schema=BASELINE_COLUMNS)

    def score(
        self,
        data: Any,
        *,
        landmark: Landmark | None = None,
        at_risk_only: bool = False,
        horizons: Sequence[int] | None = None,
        level: float = 0.95,
        include: Sequence[Extra] = (),
        interval: IntervalScale = "log_log",
        tail: Tail = "refuse",
        scenario: Mapping[str, Sequence[float]] | Sequence[Series] = (),
    ) -> Scores:
        """Each subject's curves, from the landmark or else from its last row.

        `data` is a frame, a file, or a list of `{"id", "history", "landmark"}`. Of a frame or file, subjects
        that have closed are left out; with `at_risk_only`, so are those not under watch at the landmark.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail, "scenario": scenario}
        options = checked(ScoreOptions, asked | {"include": include, "interval": interval}, "invalid_request")
        if "future_count" in options.include and not self.spec.following("count"):
            raise InputError(
                "invalid_request", "The model has no `count` process. Remove `future_count` from `include`."
            )
        horizons, cohort, notices = self._prepare(data, options, at_risk_only)
        reach = options.reach(horizons, self.spec.horizon)
        event, survival, *extras = score_intervals(self._predictor, cohort.known, reach, horizons, options)
        rmrl = extras.pop(0) if "rmrl" in options.include else None
        future_count = extras.pop(0) if "future_count" in options.include else None
        still_active = extras.pop(0) if extras else None
        return Scores(
            ids=cohort.ids,
            landmarks=list(map(Clock(self.spec).show, cohort.landmarks.tolist())),
            horizons=horizons,
            level=options.level,
            event_probability=event,
            survival=survival,
            rmrl=rmrl,
            exits={cause.name: curve for cause, curve in zip(self.spec.exits, extras, strict=False)},
            still_active=still_active,
            future_count=future_count,
            subject_warnings=cohort.notices,
            warnings=notices,
        )

    def portfolio(
        self,
        data: Any,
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
    ) -> Portfolio:
        """The number of events within each horizon, with a prediction interval.

        By default a frame or file counts those at risk at the landmark, and a list counts all its subjects.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail, "scenario": scenario}
        drawing = {"method": method, "draws": draws, "seed": seed, "shock": shock}
        options = checked(PortfolioOptions, asked | drawing, "invalid_request")
        at_risk_only = not isinstance(data, list | tuple) if at_risk_only is None else at_risk_only
        horizons, cohort, notices = self._prepare(data, options, at_risk_only)
        refuse_repeated_ids(cohort.ids)
        first = float(cohort.landmarks[0])
        return Portfolio(
            subject_count=len(cohort.ids),
            landmark=Clock(self.spec).show(first) if (cohort.landmarks == first).all() else None,
            horizons=horizons,
            level=options.level,
            events=count_events(self._predictor, cohort, horizons, options),
            method="resample",
            draws=options.draws,
            seed=options.seed,
            shock="none",
            warnings=[INDEPENDENCE, *notices, *pooled_warnings(cohort.ids, cohort.notices)],
        )

    def to_bytes(self) -> bytes:
        """JSON and plain arrays in a zip archive, which `load` reads."""
        return pack(self.spec, self.diagnostics.data, self.warnings, self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_whole(self.to_bytes(), Path(path))

    @property
    def _predictor(self) -> Predictor[Any]:
        return self._fitted.predictor

    def _prepare(
        self, data: Any, options: Outlook, at_risk_only: bool
    ) -> tuple[tuple[int, ...], Cohort[Any], list[Notice]]:
        horizons, notices = options.horizons_within(self.spec.horizon, self._fitted.recipe.longest_history)
        if isinstance(data, list | tuple):
            if at_risk_only:
                raise InputError("invalid_request", "`at_risk_only` needs a frame or a file, not a list of subjects.")
            subjects = checked(Subjects, {"subjects": data}, "invalid_request").subjects
            chosen = listed_subjects(subjects, self.spec, options.landmark)
            scenarios = [options.scenario + subject.scenario for subject in subjects]
        else:
            frame, file_notices = to_frame(data, self.spec.columns)
            notices += file_notices
            chosen = (subjects_at_risk if at_risk_only else open_subjects)(frame, self.spec, options.landmark)
            scenarios = [options.scenario] * len(chosen.landmarks)
        for scenario in filter(None, scenarios):
            check_scenario(scenario, self.spec)
        cohort = self._fitted.cohort(chosen, options.reach(horizons, self.spec.horizon), scenarios)
        return horizons, cohort, notices + chosen.notices


@dataclass(frozen=True)
class Diagnostics:
    data: DataSummary
    blocks: tuple[Block, ...] = field(repr=False)
    """Of a forward-intensity model."""
    joint: JointFit | None


def fit(data: Any, spec: Spec | Mapping[str, Any], *, seed: int = 0, progress: Progress = silent) -> Model:
    """Fit `spec` to a polars or pandas frame, or to the CSV or Parquet file at a path.

    `seed` fixes a joint model's draws. Raises `InputError` if the spec or the data cannot be used, and `FitError` if
    the fit does not converge.
    """
    spec, seed = checked(Spec, spec, "invalid_spec"), checked(Seeded, {"seed": seed}, "invalid_request").seed
    return fit_spread(data, spec, seed, in_turn, progress)


def fit_spread(data: Any, spec: Spec, seed: int, spread: Spread, progress: Progress) -> Model:
    """As `fit`, with the work that splits handed to `spread`."""
    progress(0.0, "reading")
    frame, file_notices = to_frame(data, spec.columns)
    progress(0.1, "preparing")
    fitted, summary, notices = METHODS[spec.method].fit(frame, spec, seed, spread, between(progress, 0.1, 1.0))
    return _assemble(spec, summary, (*file_notices, *notices), fitted)


def load(source: str | os.PathLike[str] | bytes) -> Model:
    """A model from `Model.save` or `Model.to_bytes`."""
    return _assemble(*unpack(source if isinstance(source, bytes) else Path(source).read_bytes()))


def _assemble(spec: Spec, data: DataSummary, notices: tuple[Notice, ...], fitted: Fitted) -> Model:
    if isinstance(fitted, ForwardFitted):
        diagnostics = Diagnostics(data, fitted.predictor.blocks, None)
    else:
        diagnostics = Diagnostics(data, (), fitted.predictor.estimate.fit)
    return Model(spec=spec, diagnostics=diagnostics, warnings=notices, _fitted=fitted)
