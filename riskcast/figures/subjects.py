"""Figures of one subject: its risk curves beside the portfolio's average, its reasons, and its history."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from riskcast.data.histories import read_histories
from riskcast.data.reading import Tables, read_frame, read_subjects
from riskcast.data.reshaping import subject_column, with_ids
from riskcast.data.rows import Rows
from riskcast.data.selection import read_landmark
from riskcast.errors import InputError, quote
from riskcast.figures import style
from riskcast.figures.style import Figures
from riskcast.io.frames import TableSource, to_frame
from riskcast.io.joined_tables import read_tables
from riskcast.io.table import FrameTable
from riskcast.model import Model
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.score_request import score_subjects
from riskcast.prediction.scores import Scores
from riskcast.spec import Spec
from riskcast.spec.codes import code_text
from riskcast.spec.requests import CycleBasis, Landmark, ScoreOptions
from riskcast.spec.schema import validated
from riskcast.terms.cells import read_number_cells

_MAX_AVERAGED = {"forward_intensity": 20_000, "joint": 200}
_CURVES = ("event_probability", "survival")
_MAX_REASONS = 20
_SCENARIO_COLOURS = style.GREEN, style.PINK, style.GREY, style.BLACK
_DASHES = "dot", "dashdot", "longdash", "longdashdot", "solid"


def subject(
    model: Model,
    data: TableSource,
    id: str | int,
    *,
    landmark: Landmark | None = None,
    cycle: CycleBasis = "current",
    scenarios: Sequence[Mapping[str, object]] = (),
    tables: Mapping[str, TableSource] | None = None,
) -> Figures:
    """Plot one subject's risk, the reasons for it, and the history of its covariates.

    Parameters
    ----------
    model : Model
        A fitted model.
    data : DataFrame, LazyFrame, path or File
        Histories that include the subject's. The subjects at risk at the landmark, or a sample of them if there are
        many, give the average curves.
    id : str or int
        The subject's id.
    landmark : date, str or number, optional
        The time to predict from. By default it is that of the subject's last row before any outcome.
    cycle : {"current", "long_run"}, default "current"
        For a model with a credit cycle: whether the risk is point-in-time or through-the-cycle.
    scenarios : sequence of mappings, optional
        As for `Model.score`. The figures are of the weighted whole, with a line for each scenario.
    tables : mapping of str to DataFrame, LazyFrame, path or File, optional
        The tables that the spec joins, by their names in its `joins`.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title: the event's cumulative incidence F and the survival curve S, with their confidence
        intervals and bands; the covariates that add most to the risk or take most from it; and the history of each
        covariate column that changes.

    Raises
    ------
    InputError
        If no row has that id, or the subject cannot be scored at the landmark.

    Examples
    --------
    >>> from riskcast import figures
    >>> visits, spec = examples.pbc(), examples.pbc_spec()
    >>> list(figures.subject(riskcast.fit(visits, spec), visits, id=2, landmark=1790))
    ['F: the chance of death', 'S: no death, were there no exits', 'Reasons', 'History of edema', ...]
    """
    style.require_type(model, Model, "fit")
    frame, _ = to_frame(data, model.spec.columns, model.spec.data.column_names)
    joined, _ = read_tables(tables, model.spec)
    own = rows_of(frame, model.spec, id)
    profile = SubjectProfile.of(model, own, landmark, joined, cycle, scenarios).among(frame, joined)
    return profile.curves() | profile.reasons() | profile.history()


def subject_ids(frame: pl.DataFrame, spec: Spec) -> tuple[list[str], Ints]:
    return read_subjects(FrameTable(with_ids(frame, spec), spec.columns, subject_column(spec)))


def rows_of(frame: pl.DataFrame, spec: Spec, id: str | int) -> pl.DataFrame:
    """One subject's rows; empty if no row has that id."""
    ids, subject_index = subject_ids(frame, spec)
    wanted = id.strip() if isinstance(id, str) else code_text(id)
    return with_ids(frame, spec).filter(subject_index == ids.index(wanted)) if wanted in ids else frame.clear()


@dataclass(frozen=True)
class PortfolioAverage:
    curves: dict[str, Floats]
    subjects: int
    at_risk: int


@dataclass(frozen=True)
class SubjectProfile:
    model: Model
    rows: Rows
    """Up to the landmark."""
    options: ScoreOptions
    scores: Scores
    outcome: tuple[str, str | float] | None
    """Its cause and time, if the rows show one."""
    average: PortfolioAverage | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        frame: pl.DataFrame,
        landmark: Landmark | None,
        tables: Tables,
        cycle: CycleBasis,
        scenarios: Sequence[Mapping[str, object]] = (),
    ) -> Self:
        """`frame` holds the rows of one subject."""
        if frame.is_empty():
            detail = f"No row has that id in column {quote(model.spec.data.subject)}. Give it as the data spell it."
            detail = detail if model.spec.data.subject else "No row has that number. The rows count from 1."
            raise InputError("subject_not_found", detail)
        rows = read_frame(frame, model.spec, tables)
        outcome = None
        if len(rows.ids) > 1:
            raise InputError("mixed_history", f"The rows are of {len(rows.ids):,} subjects. Keep those of one.")
        # A history needs no status, and scoring reports any other fault.
        with suppress(InputError):
            own = read_histories(rows)
            if own.cause[-1] >= 0:
                end = rows.clock.after(own.end, 1) if own.lead[-1] else own.end
                outcome = model.spec.causes[own.cause[-1]].name, rows.clock.show(float(end[-1]))
                if landmark is None and len(before := own.rows.time[own.rows.time < end[-1]]):
                    landmark = rows.clock.show(float(before[-1]))
        include = ["bands", "reasons"] if model._fitted.pipeline.names else ["bands"]
        fields = {"landmark": landmark, "include": include, "cycle": cycle, "scenarios": scenarios}
        options = validated(ScoreOptions, fields, "invalid_request")
        # Only the at-risk selection handles a subject that is observed from its origin, before its first row.
        before_first_row = (
            model.spec.data.entry == "origin"
            and landmark is not None
            and read_landmark(landmark, rows.clock) < rows.time.min()
        )
        request = PredictionRequest.of(model._model, frame, options, bool(before_first_row), tables)
        return cls(model, request.selection.rows, options, score_subjects(request, options), outcome)

    def among(self, frame: pl.DataFrame, tables: Tables) -> Self:
        """With the mean curves of those at risk at the landmark, or of a sample of them."""
        options = self.options.model_copy(update={"landmark": self.scores.landmarks[0], "include": ()})
        most = _MAX_AVERAGED[self.model.spec.method] // max(len(options.scenarios), 1)
        try:
            request = PredictionRequest.of(self.model._model, frame, options, True, tables)
            count = len(request.scenarios)
            chosen = np.random.default_rng(0).permutation(count) < most
            scores = score_subjects(request.of_subjects(chosen), options)
        except InputError:
            return self
        means = {name: getattr(scores, name).estimate.mean(axis=0) for name in _CURVES}
        return replace(self, average=PortfolioAverage(means, len(scores.ids), count))

    @property
    def ends(self) -> list[str | int | float]:
        return style.horizon_ends(self.model.spec, self.scores.landmarks[0], self.scores.horizons)

    def curves(self) -> Figures:
        spec = self.model.spec
        found: Figures = {}
        x = [self.scores.landmarks[0], *self.ends]
        level = f"{self.scores.level:.0%}"
        caveat = ", were there no exits" if spec.exits else ""
        titles = f"F: the chance of {spec.event.name}", f"S: no {spec.event.name}{caveat}"
        for start, (name, title) in enumerate(zip(_CURVES, titles, strict=True)):
            own = {part: np.append(start, values[0]) for part, values in vars(getattr(self.scores, name)).items()}
            band = style.band(f"{level} band", x, own["band_lower"], own["band_upper"], style.BLUE, 0.08)
            traces = [
                *(edge | {"line": {"width": 1, "dash": "dot", "color": style.BLUE}} for edge in band),
                *style.band(f"{level} interval", x, own["lower"], own["upper"], style.BLUE, 0.25),
                style.line("this subject", x, own["estimate"], style.BLUE, "circle"),
            ]
            for at, (label, under) in enumerate(self.scores.scenarios.items()):
                colour = _SCENARIO_COLOURS[at % len(_SCENARIO_COLOURS)]
                path = np.append(start, getattr(under, name).estimate[0])
                traces.append(style.line(label, x, path, colour, dash=_DASHES[at % len(_DASHES)]))
            if self.average:
                mean = np.append(start, self.average.curves[name])
                traces.append(style.line("portfolio average", x, mean, style.RED, dash="dash"))
            found |= style.figure(
                title, traces, style.period_end_axis(spec, x), style.percent_axis("probability"), height=360
            )
        return found

    def reasons(self) -> Figures:
        if (reasons := self.scores.reasons) is None:
            return {}
        largest = np.argsort(-np.abs(reasons.contributions[0]))[:_MAX_REASONS]
        order = largest[np.argsort(-reasons.contributions[0, largest])]
        values = reasons.contributions[0, order]
        sides = ("raises the risk", values > 0, style.RED), ("lowers it", values <= 0, style.BLUE)
        traces = [style.bars(name, values[own], np.flatnonzero(own), colour) for name, own, colour in sides]
        x = style.axis("log cumulative hazard")
        return style.row_figure("Reasons", traces, x, [reasons.covariates[at] for at in order], barmode="overlay")

    def history(self) -> Figures:
        """A figure for each covariate column that changes over time."""
        spec = self.model.spec
        found: Figures = {}
        times = np.array(list(map(self.rows.clock.show, self.rows.time.tolist())), dtype=object)
        for name, filled, values in self._columns():
            levels = sorted(set(values))
            if len(levels) > 1:
                y = style.axis(name)
                if isinstance(levels[0], str):
                    y = style.category_axis(levels)
                    values = [levels.index(each) for each in values]
                trace = style.line(name, times[filled], values, style.BLUE, "circle")
                trace["line"]["shape"] = "hv"
                found |= style.figure(
                    f"History of {name}", [trace], style.period_end_axis(spec, trace["x"]), y, height=220
                )
        return found

    def constants(self) -> dict[str, object]:
        """The value of each covariate column that never changes; None for a blank."""
        return {name: next(iter(values), None) for name, _, values in self._columns() if len(set(values)) <= 1}

    def _columns(self) -> Iterator[tuple[str, Flags, list[Any]]]:
        """For each covariate column: its name, the mask of its filled rows, and their values."""
        spec = self.model.spec
        kinds = {each.column: each.kind for each in spec.covariates if each.column and not spec.series_of(each.column)}
        if any(notice.code == "value_unused" for notice in self.scores.subject_warnings[0]):
            for covariate in (each for each in spec.covariates if each.observed):
                kinds.pop(covariate.column or "", None)
        for name in filter(self.rows.table.has, kinds):
            # A column whose terms the fit dropped was not read for the score, so it may hold anything.
            with suppress(InputError):
                if kinds[name] == "category":
                    cells, index = self.rows.column(name).distinct()
                    texts = np.array(list(map(code_text, cells)), dtype=object)[index]
                    yield name, texts != "", texts[texts != ""].tolist()
                else:
                    covariate = next(each for each in reversed(spec.covariates) if each.column == name)
                    numbers = read_number_cells(self.rows.column(name), covariate)
                    yield name, ~np.isnan(numbers), numbers[~np.isnan(numbers)].tolist()
