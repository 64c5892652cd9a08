"""One subject: its curves against those of the others at risk, its reasons, and its history."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from riskcast.data.outcomes import read_histories
from riskcast.data.reading import Tables, read_frame
from riskcast.data.rows import Rows
from riskcast.data.selection import read_landmark
from riskcast.errors import InputError, quote
from riskcast.figures import style
from riskcast.figures.style import Figures
from riskcast.io.frames import to_frame
from riskcast.io.ids import read_ids
from riskcast.io.joined_tables import read_tables
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable
from riskcast.model import Model
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.scores import Scores
from riskcast.spec import Spec
from riskcast.spec.codes import code_text
from riskcast.spec.requests import Landmark, ScoreOptions
from riskcast.spec.schema import validated

_MOST_AVERAGED = {"forward_intensity": 20_000, "joint": 200}
_CURVES = ("event_probability", "survival")
_MOST_REASONS = 20


def subject(
    model: Model,
    data: Any,
    id: str | int,
    *,
    landmark: Landmark | None = None,
    tables: Mapping[str, Any] | None = None,
) -> Figures:
    """One subject of a frame or a file: F and S against the mean of those at risk, its reasons, and its history.

    The landmark is by default the subject's last row before any outcome.
    """
    style.expect(model, Model, "fit")
    frame, joined = to_frame(data, model.spec.columns)[0], read_tables(tables, model.spec)[0]
    portrait = SubjectProfile.of(model, rows_of(frame, model.spec, id), landmark, joined).among(frame, joined)
    return portrait.curves() | portrait.reasons() | portrait.history()


def subject_ids(frame: pl.DataFrame, spec: Spec) -> tuple[list[str], Ints]:
    table = FrameTable(frame, spec.columns, spec.data.subject)
    return read_ids(table.column(spec.data.subject, np.arange(frame.height)))


def rows_of(frame: pl.DataFrame, spec: Spec, id: str | int) -> pl.DataFrame:
    """Empty if the subject has none."""
    ids, place = subject_ids(frame, spec)
    return (
        frame.filter(place == ids.index(wanted))
        if (wanted := id.strip() if isinstance(id, str) else code_text(id)) in ids
        else frame.clear()
    )


@dataclass(frozen=True)
class Average:
    curves: dict[str, Floats]
    subjects: int
    at_risk: int


@dataclass(frozen=True)
class SubjectProfile:
    model: Model
    rows: Rows
    """Up to the landmark."""
    scores: Scores
    outcome: tuple[str, str | float] | None
    """Its cause and time, if the rows show one."""
    average: Average | None = None

    @classmethod
    def of(cls, model: Model, frame: pl.DataFrame, landmark: Landmark | None, tables: Tables) -> Self:
        """`frame` holds the rows of one subject."""
        if frame.is_empty():
            detail = f"No row has that id in column {quote(model.spec.data.subject)}. Give it as the data spell it."
            raise InputError("subject_not_found", detail)
        rows, outcome = read_frame(frame, model.spec, tables), None
        if len(rows.ids) > 1:
            raise InputError("mixed_history", f"The rows are of {len(rows.ids):,} subjects. Keep those of one.")
        # A history needs no status, and scoring reports any other fault.
        with suppress(InputError):
            if (own := read_histories(rows)).cause[0] >= 0:
                end = rows.clock.after(own.end, 1) if own.lead[0] else own.end
                outcome = model.spec.causes[own.cause[0]].name, rows.clock.show(float(end[0]))
                if landmark is None and len(before := own.rows.time[own.rows.time < end[0]]):
                    landmark = rows.clock.show(float(before[-1]))
        include = ["bands", *["reasons"] * bool(model._fitted.pipeline.names)]
        options = validated(ScoreOptions, {"landmark": landmark, "include": include}, "invalid_request")
        # Only the way by which a portfolio is chosen knows that a subject was watched before its first row.
        early = (
            model.spec.data.entry == "origin"
            and landmark is not None
            and read_landmark(landmark, rows.clock) < rows.time.min()
        )
        question = PredictionRequest.of(model._model, frame, options, bool(early), tables)
        return cls(model, question.selection.rows, question.scores(options), outcome)

    def among(self, frame: pl.DataFrame, tables: Tables) -> Self:
        """With the mean curves of those at risk at the landmark, or of a sample of them."""
        options = ScoreOptions(landmark=self.scores.landmarks[0])
        try:
            question = PredictionRequest.of(self.model._model, frame, options, True, tables)
            count = len(question.scenarios)
            chosen = np.random.default_rng(0).permutation(count) < _MOST_AVERAGED[self.model.spec.method]
            scores = question.of_subjects(chosen).scores(options)
        except InputError:
            return self
        means = {name: getattr(scores, name).estimate.mean(axis=0) for name in _CURVES}
        return replace(self, average=Average(means, len(scores.ids), count))

    @property
    def ends(self) -> list[str | int | float]:
        return style.ends_of(self.model.spec, self.scores.landmarks[0], self.scores.horizons)

    def curves(self) -> Figures:
        spec, found = self.model.spec, Figures()
        x, level = [self.scores.landmarks[0], *self.ends], f"{self.scores.level:.0%}"
        titles = (
            f"F: the chance of {spec.event.name}",
            f"S: no {spec.event.name}" + ", were there no exits" * bool(spec.exits),
        )
        for start, (name, title) in enumerate(zip(_CURVES, titles, strict=True)):
            own = {part: np.append(start, values[0]) for part, values in vars(getattr(self.scores, name)).items()}
            band = style.between(f"{level} band", x, own["band_lower"], own["band_upper"], style.BLUE, 0.08)
            traces = [
                *(edge | {"line": {"width": 1, "dash": "dot", "color": style.BLUE}} for edge in band),
                *style.between(f"{level} interval", x, own["lower"], own["upper"], style.BLUE, 0.25),
                style.line("this subject", x, own["estimate"], style.BLUE, "circle"),
            ]
            if self.average:
                mean = np.append(start, self.average.curves[name])
                traces.append(style.line("portfolio average", x, mean, style.RED, dash="dash"))
            found |= style.figure(title, traces, style.ends_axis(spec, x), style.shares("probability"), height=360)
        return found

    def reasons(self) -> Figures:
        if (reasons := self.scores.reasons) is None:
            return {}
        largest = np.argsort(-np.abs(reasons.contributions[0]))[:_MOST_REASONS]
        order = largest[np.argsort(-reasons.contributions[0, largest])]
        values = reasons.contributions[0, order]
        sides = ("raises the risk", values > 0, style.RED), ("lowers it", values <= 0, style.BLUE)
        traces = [style.bars(name, values[own], np.flatnonzero(own), colour) for name, own, colour in sides]
        x = style.axis("log cumulative hazard")
        return style.by_row("Reasons", traces, x, [reasons.covariates[at] for at in order], barmode="overlay")

    def history(self) -> Figures:
        """Of the columns that change."""
        spec, found = self.model.spec, Figures()
        times = np.array(list(map(self.rows.clock.show, self.rows.time.tolist())), dtype=object)
        for name, seen, values in self._columns():
            if len(kinds := sorted(set(values))) > 1:
                y = style.axis(name)
                if isinstance(kinds[0], str):
                    y, values = style.labels(kinds), [kinds.index(each) for each in values]
                trace = style.line(name, times[seen], values, style.BLUE, "circle")
                trace["line"]["shape"] = "hv"
                found |= style.figure(f"History of {name}", [trace], style.ends_axis(spec, trace["x"]), y, height=220)
        return found

    def constants(self) -> dict[str, object]:
        """The columns that do not; None for a blank."""
        return {name: next(iter(values), None) for name, _, values in self._columns() if len(set(values)) <= 1}

    def _columns(self) -> Iterator[tuple[str, Any, list[Any]]]:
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
                    numbers = read_numbers(self.rows.column(name))
                    yield name, ~np.isnan(numbers), numbers[~np.isnan(numbers)].tolist()
