"""A fitted model, as the library's users hold it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from riskcast.data.summary import DataSummary
from riskcast.errors import Notice
from riskcast.io.export import write_atomically
from riskcast.methods.forward.predictor import Block
from riskcast.methods.interface import FittedMethod
from riskcast.methods.joint.estimate import JointFit
from riskcast.methods.summary import summarise
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.results import Portfolio
from riskcast.prediction.portfolio.shock import ShockSize
from riskcast.prediction.request import PredictionRequest, Scorer
from riskcast.prediction.scores import Scores
from riskcast.spec import Spec
from riskcast.spec.requests import (
    DEFAULT_DRAWS,
    Extra,
    IntervalScale,
    Landmark,
    Losses,
    PortfolioMethod,
    PortfolioOptions,
    PredictionOptions,
    ScoreOptions,
    Series,
    Shock,
    Tail,
)
from riskcast.spec.schema import validated
from riskcast.storage import pack
from riskcast.validation.drift import Drift, measure_drift


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. It never changes; get one from `fit` or `load`."""

    _model: FittedModel = field(repr=False)

    @property
    def spec(self) -> Spec:
        return self._model.spec

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._model.warnings

    @property
    def diagnostics(self) -> "Diagnostics":
        shock = self._model.shock
        own: dict[str, Any] = {"blocks": (), "joint": None} | self._fitted.diagnostics()
        return Diagnostics(data=self._model.data, shock=shock.sizes() if shock else (), **own)

    def summary(self) -> pl.DataFrame:
        """Each coefficient with its hazard ratio, that ratio's 95% limits, and Wald's test."""
        return summarise(self.coefficients())

    def coefficients(self) -> pl.DataFrame:
        """`cause`, `step`, `term`, `estimate` and `std_error`, for log rates per period in the data's units."""
        return self._fitted.coefficients()

    def processes(self) -> pl.DataFrame:
        """The parameters of a joint model's random paths; slopes and reversion are per period."""
        return self._fitted.processes()

    def baselines(self, *, centred: bool = False) -> pl.DataFrame:
        """A joint model's cumulative baseline rates, with every term at 0 or, if `centred`, at its mean."""
        return self._fitted.baselines(centred)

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
        maturity: str | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> Scores:
        """Each subject's curves, from the landmark or else from its last row.

        `data` is a frame, a file, or a list of `{"id", "history", "landmark"}`. Of a frame or file, subjects
        that have closed are left out; with `at_risk_only`, so are those not under watch at the landmark.
        `tables` are the spec's joined tables by name; one of subjects may be left out if `data` has its columns.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail, "scenario": scenario}
        more = {"include": include, "interval": interval, "maturity": maturity}
        options = validated(ScoreOptions, asked | more, "invalid_request")
        return self._scorer.scores(data, options, bool(at_risk_only), tables)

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
        maturity: str | None = None,
        quantiles: Sequence[float] = (),
        segment: str | None = None,
        losses: Mapping[str, Any] | Losses | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> Portfolio:
        """The number of events within each horizon, with a prediction interval.

        By default a frame or file counts those at risk at the landmark, and a list counts all its subjects.
        """
        asked = {"landmark": landmark, "horizons": horizons, "level": level, "tail": tail, "scenario": scenario}
        drawing = {"method": method, "draws": draws, "seed": seed, "shock": shock}
        more = {"quantiles": quantiles, "segment": segment, "losses": losses, "maturity": maturity}
        options = validated(PortfolioOptions, asked | drawing | more, "invalid_request")
        return PredictionRequest.of(self._model, data, options, at_risk_only, tables).portfolio(options)

    def drift(
        self,
        data: Any,
        *,
        landmark: Landmark | None = None,
        at_risk_only: bool | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> Drift:
        """How far a portfolio's terms and scores lie from those of the fit."""
        options = validated(PredictionOptions, {"landmark": landmark}, "invalid_request")
        return measure_drift(PredictionRequest.of(self._model, data, options, at_risk_only, tables))

    def to_bytes(self) -> bytes:
        """JSON and plain arrays in a zip archive, which `load` reads."""
        return pack(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(self.to_bytes(), Path(path))

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._model)

    @property
    def _fitted(self) -> FittedMethod[Any]:
        return self._model.fitted


@dataclass(frozen=True)
class Diagnostics:
    data: DataSummary
    blocks: tuple[Block, ...] = field(repr=False)
    """Of a forward-intensity model."""
    joint: JointFit | None
    shock: tuple[ShockSize, ...]
    """By horizon; empty if there is no common shock."""
