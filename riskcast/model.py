"""Fit a model, and ask it questions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.forward.diagnosis import thin_data_notices
from riskcast.forward.fit import fit_forward
from riskcast.forward.predictor import Block, ForwardPredictor
from riskcast.panel.clock import Clock
from riskcast.panel.cohort import Cohort, Recipe, build_cohort
from riskcast.panel.selection import listed_subjects, open_subjects, refuse_repeated_ids, subjects_at_risk
from riskcast.panel.summary import DataSummary
from riskcast.panel.training import build_panel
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
    Shock,
    Subjects,
    Tail,
)
from riskcast.schema import checked
from riskcast.scores import Scores, score_intervals
from riskcast.spec import Spec
from riskcast.storage import pack, unpack
from riskcast.tables.export import write_whole
from riskcast.tables.frames import to_frame


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A fitted model. It never changes; get one from `fit` or `load`."""

    spec: Spec = field(repr=False)
    diagnostics: "Diagnostics"
    warnings: tuple[Notice, ...]
    _recipe: Recipe = field(repr=False)
    _predictor: ForwardPredictor = field(repr=False)

    def coefficients(self) -> pl.DataFrame:
        """`cause`, `step`, `term`, `estimate` and `std_error`, for log rates per period in the data's units."""
        return self._predictor.coefficients(self._recipe.names)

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
    ) -> Scores:
        """Each subject's curves, from the landmark or else from its last row.

        `data` is a frame, a file, or a list of `{"id", "history", "landmark"}`. Of a frame or file, subjects
        that have closed are left out; with `at_risk_only`, so are those not under watch at the landmark.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail}
        options = checked(ScoreOptions, asked | {"include": include, "interval": interval}, "invalid_request")
        horizons, cohort, notices = self._prepare(data, options, at_risk_only)
        event, survival, *extras = score_intervals(self._predictor, cohort.values, self.spec, horizons, options)
        rmrl = extras.pop(0) if "rmrl" in options.include else None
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
    ) -> Portfolio:
        """The number of events within each horizon, with a prediction interval.

        By default a frame or file counts those at risk at the landmark, and a list counts all its subjects.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail}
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
            events=count_events(self._predictor, cohort.values, horizons, options),
            method="resample",
            draws=options.draws,
            seed=options.seed,
            shock="none",
            warnings=[INDEPENDENCE, *notices, *pooled_warnings(cohort.ids, cohort.notices)],
        )

    def to_bytes(self) -> bytes:
        """JSON and plain arrays in a zip archive, which `load` reads."""
        return pack(self.diagnostics.data, self.warnings, self._recipe, self._predictor)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_whole(self.to_bytes(), Path(path))

    def _prepare(self, data: Any, options: Outlook, at_risk_only: bool) -> tuple[tuple[int, ...], Cohort, list[Notice]]:
        horizons, notices = options.horizons_within(self.spec.horizon, self._recipe.longest_history)
        if isinstance(data, list | tuple):
            if at_risk_only:
                raise InputError("invalid_request", "`at_risk_only` needs a frame or a file, not a list of subjects.")
            subjects = checked(Subjects, {"subjects": data}, "invalid_request").subjects
            chosen = listed_subjects(subjects, self.spec, options.landmark)
        else:
            frame, file_notices = to_frame(data, self.spec.columns)
            notices += file_notices
            chosen = (subjects_at_risk if at_risk_only else open_subjects)(frame, self.spec, options.landmark)
        return horizons, build_cohort(chosen.rows, chosen.landmarks, self._recipe), notices + chosen.notices


@dataclass(frozen=True)
class Diagnostics:
    data: DataSummary
    blocks: tuple[Block, ...] = field(repr=False)


def fit(data: Any, spec: Spec | Mapping[str, Any], *, progress: Progress = silent) -> Model:
    """Fit `spec` to a polars or pandas frame, or to the CSV or Parquet file at a path.

    Raises `InputError` if the spec or the data cannot be used, and `FitError` if the fit does not converge.
    """
    spec = checked(Spec, spec, "invalid_spec")
    progress(0.0, "reading")
    frame, file_notices = to_frame(data, spec.columns)
    progress(0.1, "preparing")
    panel = build_panel(frame, spec)
    predictor = fit_forward(panel, between(progress, 0.3, 1.0))
    notices = (*file_notices, *panel.notices, *thin_data_notices(panel, predictor.blocks))
    return _assemble(panel.summary, notices, panel.recipe, predictor)


def load(source: str | os.PathLike[str] | bytes) -> Model:
    """A model from `Model.save` or `Model.to_bytes`."""
    return _assemble(*unpack(source if isinstance(source, bytes) else Path(source).read_bytes()))


def _assemble(data: DataSummary, notices: tuple[Notice, ...], recipe: Recipe, predictor: ForwardPredictor) -> Model:
    diagnostics = Diagnostics(data, predictor.blocks)
    return Model(spec=predictor.spec, diagnostics=diagnostics, warnings=notices, _recipe=recipe, _predictor=predictor)
