"""The population stability index of each term and of the score, on bins frozen at the fit.

The score is taken through the cycle, so that it drifts with the subjects and not with the times.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from riskcast.data.bins import Bins, DriftReference, count_in_bins
from riskcast.data.selection import Selection
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, counted
from riskcast.io.display import Display, Displayed
from riskcast.methods.curves import Predictor
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints, count_within, starts_group
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.terms.cohort import Cohort

_MOST_ROWS = 200_000
_FEWEST_LANDMARKS = 500


@dataclass(frozen=True)
class Stability(Bins):
    """One term's or the score's distribution now, beside that in the fit.

    Attributes
    ----------
    name : str
        The term, or "event_probability".
    edges : tuple of float, of length n_edges
        The boundaries of the bins: the fit's deciles.
    shares, current_shares : tuple of float, of length n_edges + 2
        The share in each bin, in the fit and now. The last is of values that were never observed.
    psi : float
        The population stability index.
    """

    current_shares: tuple[float, ...]
    psi: float


@dataclass(frozen=True, repr=False)
class Drift(Displayed):
    """How far a group's terms and scores lie from those of the fit.

    Attributes
    ----------
    subject_count : int
        How many subjects were compared.
    score : Stability
        The population stability index and the bins of F at the fitted horizon.
    terms : list of Stability
        The same for each term.
    warnings : list of Notice
        Those about subjects come once for each code, with a count.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> [each.name for each in model.drift(examples.pbc(), landmark=365).terms]
    ['age', 'edema', 'log_bili', 'albumin', 'log_protime']
    """

    subject_count: int
    score: Stability
    terms: list[Stability]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """The indices as a table.

        Returns
        -------
        polars.DataFrame
            `name` and `psi`, for the score and then for each term.

        Examples
        --------
        >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
        >>> model.drift(examples.pbc(), landmark=365).to_frame().shape
        (6, 2)
        """
        return pl.DataFrame([{"name": each.name, "psi": each.psi} for each in (self.score, *self.terms)])

    def _display(self) -> Display:
        headline = f"Drift of {counted(self.subject_count, 'subject')}, by the population stability index"
        return Display(headline, table=self.to_frame().sort("psi", descending=True), warnings=self.warnings)


def sample_landmarks(book: SurvivalData, most: int) -> tuple[Selection, Ints]:
    """An even sample, by weight, of the rows at which a subject was at risk, each as a subject with its history so
    far; and the numbers of those subjects."""
    histories, rows = book.histories, book.histories.rows
    open_rows = np.flatnonzero((rows.time < histories.end[rows.subject]) | (histories.lead[rows.subject] > 0))
    open_rows = open_rows[np.argsort(rows.ranks()[rows.subject[open_rows]], kind="stable")]
    first = np.flatnonzero(starts_group(rows.subject))[rows.subject[open_rows]]
    size = min(len(open_rows), most, max(_FEWEST_LANDMARKS, int(_MOST_ROWS / np.mean(open_rows - first + 1))))
    # One at random from each stretch: a fixed stride could keep step with the length of the histories.
    edges = np.linspace(0, len(open_rows), size + 1).astype(np.int64)
    picked = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    if book.weights is not None:
        shares = np.cumsum(book.weights[rows.subject[open_rows]])
        picked = np.searchsorted(shares, (np.arange(size) + np.random.default_rng(0).random(size)) / size * shares[-1])
    last, lengths = open_rows[picked], open_rows[picked] - first[picked] + 1
    owners = rows.subject[last]
    sample = replace(
        rows.take(np.repeat(first[picked], lengths) + count_within(lengths)),
        ids=[rows.ids[at] for at in owners.tolist()],
        subject=np.repeat(np.arange(size), lengths),
        latest=np.full(size, np.inf),
        origin=histories.origin[owners],
    )
    return Selection(sample, rows.time[last], []), book.number[owners]


def drift_reference(fitted: FittedMethod[Any], book: SurvivalData) -> DriftReference:
    selection, _ = sample_landmarks(book, fitted.TYPICAL_ROWS)
    cohort = fitted.lenient().cohort(selection, book.spec.horizon, [()] * len(selection.landmarks), "long_run")
    score, terms = _score_and_terms(fitted, cohort, book.spec.horizon)
    seen = (Bins.of(name, values) for name, values in terms.items() if not np.isnan(values).all())
    return DriftReference(len(score), Bins.of("event_probability", score), tuple(seen))


def measure_drift(request: PredictionRequest) -> Drift:
    if (reference := request.model.reference) is None:
        raise InputError("no_reference", "The model was fitted without bins for drift. Fit it again.")
    cohort = request.cohort(horizon := request.model.spec.horizon, "long_run")
    notices = [*request.weight_notices(), *request.notices, *pooled_warnings(cohort.ids, cohort.notices)]
    return Drift(len(cohort.ids), *stabilities(request.model.fitted, reference, cohort, horizon), notices)


def stabilities(
    fitted: FittedMethod[Any],
    reference: DriftReference,
    cohort: Cohort[Any],
    horizon: int,
    copies: Ints | slice = slice(None),
) -> tuple[Stability, list[Stability]]:
    """The score's and the terms'. `copies` repeats the subjects of a weighted sample."""
    score, terms = _score_and_terms(fitted, cohort, horizon)

    def compare(bins: Bins, values: Floats) -> Stability:
        before, now = np.array(bins.shares) * reference.size, count_in_bins(bins.edges, values)
        # Half a subject stands in an empty bin, which would otherwise make the index infinite.
        old, new = (np.maximum(each, 0.5)[before + now > 0] / each.sum() for each in (before, now))
        psi = float((new - old) @ np.log(new / old))
        return Stability(bins.name, bins.edges, bins.shares, tuple((now / len(values)).tolist()), psi)

    return compare(reference.score, score[copies]), [
        compare(bins, terms[bins.name][copies]) for bins in reference.terms
    ]


def psi_p_value(found: Stability, size_before: int, size_now: int) -> float:
    """Between two samples of one population, the index is about chi-squared times the sum of one over their sizes."""
    bins = np.count_nonzero(np.add(found.shares, found.current_shares))
    return float(chdtrc(bins - 1, found.psi / (1 / size_before + 1 / size_now))) if bins > 1 else 1.0


def approximate_risk(fitted: FittedMethod[Any], cohort: Cohort[Any], horizon: int) -> Floats:
    predictor: Predictor[Any] = fitted.predictor
    return predictor.probabilities(predictor.rough(cohort.inputs), horizon)[:, -1]


def _score_and_terms(fitted: FittedMethod[Any], cohort: Cohort[Any], horizon: int) -> tuple[Floats, dict[str, Floats]]:
    return approximate_risk(fitted, cohort, horizon), dict(
        zip(fitted.pipeline.names, fitted.term_values(cohort.inputs).T, strict=True)
    )
