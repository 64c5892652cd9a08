"""Terms learned from the data of a fit, without those that add nothing."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, quote
from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.threads import Mapper, cores, thread_map
from riskcast.spec.covariates import Covariate
from riskcast.terms.kinds import KINDS, AnyTerm
from riskcast.terms.moments import Moments
from riskcast.terms.term import Values
from riskcast.terms.values import CovariateReader, CovariateValues

MOST_PERSON_PERIODS = 50_000_000
MOST_CELLS = 500_000_000
MOST_TERMS = 500
_LANDMARKS_PER_THREAD = 50_000
# Each holds a few columns' worth of working memory.
_MOST_THREADS = 4


@dataclass(frozen=True)
class LearnedTerms:
    terms: tuple[AnyTerm, ...]
    values: Floats
    """Terms by landmarks."""
    moments: Moments
    used: Flags
    """`Spec.rates` by terms."""
    blanks: tuple[BlankCount, ...]
    dropped: tuple[str, ...]
    notices: tuple[Notice, ...]


def learn_terms(covariates: Iterable[Covariate], grid: LandmarkGrid, weights: Floats | None = None) -> LearnedTerms:
    """`weights` is by subject. A term is dropped only if every rate that was to use it can do without."""
    weights, rates = None if weights is None else weights[grid.subject], grid.rows.spec.rates
    with thread_map(min(1 + len(grid.row) // _LANDMARKS_PER_THREAD, _MOST_THREADS)) as each:
        terms, values, blanks, notices = _learn_all(list(covariates), grid, weights, each)
        moments = Moments.of(values, weights, each)
    names = [name for term in terms for name in term.names]
    refuse_duplicate_names(names)
    used, keep, redundant = choose_terms([term.covariate for term in terms for _ in term.names], moments, rates)

    single_level = [term.covariate.label for term in terms if not term.names]
    notices += [Notice("dropped_term", f"Dropped {quote(name)}: it has one level.") for name in single_level]
    notices += term_notices(
        names, moments, keep, {name for term in terms if not term.covariate.shape for name in term.plain_names()}
    )
    for rate, term in np.argwhere(redundant):
        detail = (
            f"Dropped {quote(names[term])} from the rate of {quote(rates[rate])}: the terms before it determine it."
        )
        notices.append(Notice("dropped_term", detail))
    own = np.split(keep, np.cumsum([len(term.names) for term in terms]))
    return LearnedTerms(
        terms=tuple(filter(None, (term.keeping(kept) for term, kept in zip(terms, own, strict=False)))),
        values=_only(values, keep),
        moments=moments.take(keep),
        used=used[:, keep],
        blanks=blanks,
        dropped=(*single_level, *compress(names, ~keep)),
        notices=tuple(notices),
    )


def choose_terms(covariates: Sequence[Covariate], moments: Moments, rates: Sequence[str]) -> tuple[Flags, Flags, Flags]:
    """`covariates` is by term. Rates by terms that are used; the terms that any rate uses; and rates by those that a
    rate was to use, but can do without."""
    wanted = np.array([[each.acts_on(rate) for each in covariates] for rate in rates], dtype=bool)
    used = np.array([moments.informative(among) for among in wanted])
    keep = np.asarray(used.any(axis=0))
    return used, keep, wanted & ~used & keep


def check_size(person_periods: float, terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError("too_large", f"The model has over {MOST_TERMS} terms. Use fewer covariates or levels.")
    if person_periods > min(MOST_PERSON_PERIODS, MOST_CELLS / (terms + 1)):
        detail = (
            f"The data make {person_periods:.3g} person-periods; the limits are {MOST_PERSON_PERIODS:,}, and "
            f"{MOST_CELLS:,} person-periods × terms. Check the times' units, or use a longer `period`."
        )
        raise InputError("too_large", detail)


def term_notices(
    names: list[str], moments: Moments, keep: Flags, plain: Collection[str] | None = None
) -> Iterator[Notice]:
    """Only `plain` terms are checked for outliers: a spline or a product has long tails by nature."""
    outlying = moments.outlying
    for at, name in enumerate(map(quote, names)):
        if not keep[at]:
            reason = "it never varies" if moments.constant[at] else "the terms before it determine it"
            yield Notice("dropped_term", f"Dropped {name}: {reason}.")
        elif outlying[at] and (plain is None or names[at] in plain):
            detail = (
                f"{name} runs from {moments.low[at]:.6g} to {moments.high[at]:.6g}, and a few extreme values "
                "dominate its effect. List any that stand for 'unknown' in `missing_codes`, or use a `transform` "
                "or `winsorise`."
            )
            yield Notice("outliers", detail)


def _learn_all(
    covariates: list[Covariate], grid: LandmarkGrid, weights: Floats | None, each: Mapper
) -> tuple[list[AnyTerm], Floats, tuple[BlankCount, ...], list[Notice]]:
    multiplied = {label for covariate in covariates for label in covariate.of or ()}
    terms: dict[str, AnyTerm] = {}
    kept_for_interactions: dict[str, CovariateValues] = {}

    def learn(covariate: Covariate) -> tuple[AnyTerm, Values]:
        values = kept_for_interactions if covariate.of else CovariateReader([covariate], grid.rows.spec).read(grid)
        return KINDS[covariate.kind].learn(covariate, values, terms, weights), values

    # A few at a time, or the threads would run ahead and hold every column twice.
    size, main_effects = min(cores(), _MOST_THREADS), [covariate for covariate in covariates if not covariate.of]
    ahead = chain.from_iterable(each(learn, main_effects[at : at + size]) for at in range(0, len(main_effects), size))
    blanks, notices = list[BlankCount](), list[Notice]()
    # Rows that stay empty take no memory, and filling one array saves a second copy of them all.
    design, filled = np.empty((2 * len(covariates), len(grid.row))), 0
    for covariate in covariates:
        term, values = learn(covariate) if covariate.of else next(ahead)
        terms[label := covariate.label] = term
        notices += term.fit_notices(values)
        if label in multiplied:
            kept_for_interactions[label] = values[label]
        if (own := values.get(label)) and own.has_blanks and (own.carried | own.missing).any():
            blanks.append(BlankCount(label, int(own.carried.sum()), int(own.missing.sum())))
        check_size(len(grid.row), needed := filled + len(term.names))
        if needed > len(design):
            design = _with_room(design[:filled], needed + 2 * len(covariates))
        design[filled:needed] = term.encode(values)
        filled = needed
    return list(terms.values()), design[:filled], tuple(blanks), notices


def _with_room(values: Floats, rows: int) -> Floats:
    larger = np.empty((rows, values.shape[1]))
    larger[: len(values)] = values
    return larger


def _only(values: Floats, keep: Flags) -> Floats:
    """In place."""
    for new, old in enumerate(np.flatnonzero(keep).tolist()):
        if new < old:
            values[new] = values[old]
    return values[: keep.sum()]


def refuse_duplicate_names(names: list[str]) -> None:
    if len(set(names)) < len(names):
        detail = f"Two terms are named {quote(max(names, key=names.count))}. Give one covariate another `name`."
        raise InputError("invalid_spec", detail)
