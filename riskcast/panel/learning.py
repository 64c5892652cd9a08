"""Terms learned from the data of a fit, without those that add nothing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.arrays import Flags, Floats
from riskcast.errors import InputError, Notice, quote
from riskcast.panel.grid import Grid
from riskcast.panel.measure import measure
from riskcast.panel.moments import Moments
from riskcast.panel.summary import BlankCount
from riskcast.panel.terms import Term, learn_term
from riskcast.spec import Covariate

MOST_PERSON_PERIODS = 50_000_000
MOST_CELLS = 500_000_000
MOST_TERMS = 500


@dataclass(frozen=True)
class Learned:
    terms: tuple[Term, ...]
    values: Floats
    """Terms by landmarks."""
    moments: Moments
    blanks: tuple[BlankCount, ...]
    dropped: tuple[str, ...]
    notices: tuple[Notice, ...]


def learn_terms(covariates: Iterable[Covariate], grid: Grid) -> Learned:
    terms, values, blanks = _measure_all(covariates, grid)
    moments = Moments.of(values)
    keep = moments.informative()
    names = [name for term in terms for name in term.names]
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    single_level = [term.covariate.label for term in terms if not term.names]
    return Learned(
        terms=tuple(filter(None, (term.without(dropped) for term in terms))),
        values=values if keep.all() else values[keep],
        moments=moments.take(keep),
        blanks=blanks,
        dropped=(*single_level, *dropped),
        notices=(
            *(Notice("dropped_term", f"Dropped {quote(name)}: it has one level.") for name in single_level),
            *term_notices(names, moments, keep),
        ),
    )


def check_size(person_periods: float, terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError("too_large", f"The model has over {MOST_TERMS} terms. Use fewer covariates or levels.")
    if person_periods > min(MOST_PERSON_PERIODS, MOST_CELLS / (terms + 1)):
        detail = (
            f"The data make {person_periods:.3g} person-periods; the limits are {MOST_PERSON_PERIODS:,}, and "
            f"{MOST_CELLS:,} person-periods × terms. Check the times' units, or use a longer `period`."
        )
        raise InputError("too_large", detail)


def term_notices(names: list[str], moments: Moments, keep: Flags) -> Iterator[Notice]:
    outlying = moments.outlying
    for at, name in enumerate(map(quote, names)):
        if not keep[at]:
            reason = "it never varies" if moments.constant[at] else "the terms before it determine it"
            yield Notice("dropped_term", f"Dropped {name}: {reason}.")
        elif outlying[at]:
            detail = (
                f"{name} runs from {moments.low[at]:.6g} to {moments.high[at]:.6g}, and a few extreme values "
                "dominate its effect. Blank any that stand for 'unknown', or use a `transform`."
            )
            yield Notice("outliers", detail)


def _measure_all(covariates: Iterable[Covariate], grid: Grid) -> tuple[list[Term], Floats, tuple[BlankCount, ...]]:
    terms: list[Term] = []
    columns, blanks = [np.empty((0, len(grid.point)))], []
    for covariate in covariates:
        measured = measure(covariate, grid)
        terms.append(learn_term(covariate, measured))
        check_size(len(grid.point), sum(len(term.names) for term in terms))
        columns.append(terms[-1].encode(measured, grid))
        count = BlankCount(covariate.label, int(measured.carried.sum()), int(np.isnan(measured.values).sum()))
        if count.carried_forward or count.filled:
            blanks.append(count)
    return terms, np.concatenate(columns), tuple(blanks)
