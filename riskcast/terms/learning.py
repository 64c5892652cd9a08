"""Terms learned from the data of a fit, without those that add nothing."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.numbers import BLANKS
from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.threads import Mapper, cores, thread_map
from riskcast.spec.covariates import Covariate
from riskcast.terms.category import CategoryTerm
from riskcast.terms.interaction import Factor, InteractionTerm, Term, learn_term
from riskcast.terms.moments import Moments
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import CovariateValues, measure

MOST_PERSON_PERIODS = 50_000_000
MOST_CELLS = 500_000_000
MOST_TERMS = 500
_MAY_MEAN_BLANK = set(BLANKS) - {"none"}
_LANDMARKS_PER_THREAD = 50_000
# Each holds a few columns' worth of working memory.
_MOST_THREADS = 4


@dataclass(frozen=True)
class LearnedTerms:
    terms: tuple[Term, ...]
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
    with thread_map(min(1 + len(grid.point) // _LANDMARKS_PER_THREAD, _MOST_THREADS)) as each:
        terms, values, blanks, notices = _measure_all(list(covariates), grid, weights, each)
        moments = Moments.of(values, weights, each)
    names = [name for term in terms for name in term.names]
    refuse_duplicate_names(names)
    used, keep, spared = choose_terms([term.covariate for term in terms for _ in term.names], moments, rates)

    single_level = [term.covariate.label for term in terms if not term.names]
    notices += [Notice("dropped_term", f"Dropped {quote(name)}: it has one level.") for name in single_level]
    numbers = {term.covariate.label for term in terms if isinstance(term, NumberTerm)}
    notices += term_notices(names, moments, keep, numbers)
    for rate, term in np.argwhere(spared):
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
    """Only `plain` terms are checked for outliers: a bend or a product has long tails by nature."""
    outlying = moments.outlying
    for at, name in enumerate(map(quote, names)):
        if not keep[at]:
            reason = "it never varies" if moments.constant[at] else "the terms before it determine it"
            yield Notice("dropped_term", f"Dropped {name}: {reason}.")
        elif outlying[at] and (plain is None or names[at] in plain):
            detail = (
                f"{name} runs from {moments.low[at]:.6g} to {moments.high[at]:.6g}, and a few extreme values "
                "dominate its effect. Blank any that stand for 'unknown', or use a `transform` or `winsorise`."
            )
            yield Notice("outliers", detail)


def _measure_all(
    covariates: list[Covariate], grid: LandmarkGrid, weights: Floats | None, each: Mapper
) -> tuple[list[Term], Floats, tuple[BlankCount, ...], list[Notice]]:
    multiplied, landmarks = {name for covariate in covariates for name in covariate.of or ()}, len(grid.point)

    def read(covariate: Covariate) -> tuple[Factor, CovariateValues]:
        return learn_term(covariate, measured := measure(covariate, grid), weights), measured

    factors: dict[str, Factor] = {}
    measures: dict[str, CovariateValues] = {}
    terms: list[Term] = []
    blanks, notices = [], list[Notice]()
    # Rows that stay empty take no memory, and filling one array saves a second copy of them all.
    values, filled = np.empty((2 * len(covariates), landmarks)), 0
    # A few at a time, or the threads would run ahead and hold every column twice.
    plain = [covariate for covariate in covariates if not covariate.of]
    size = min(cores(), _MOST_THREADS)
    found = chain.from_iterable(each(read, plain[at : at + size]) for at in range(0, len(plain), size))
    for covariate in covariates:
        if covariate.of:
            terms.append(product := InteractionTerm(covariate, (factors[covariate.of[0]], factors[covariate.of[1]])))
            encode = partial(product.encode, measures)
        else:
            term, measured = next(found)
            terms.append(term)
            encode = partial(term.encode, measured)
            if covariate.label in multiplied:
                factors[covariate.label], measures[covariate.label] = term, measured
            count = BlankCount(covariate.label, int(measured.carried.sum()), int(np.isnan(measured.values).sum()))
            blanks += [count] * bool(count.carried_forward or count.filled)
            notices += _learning_notices(term, measured)
        check_size(landmarks, needed := filled + len(terms[-1].names))
        if needed > len(values):
            values = _with_room(values[:filled], needed + 2 * len(covariates))
        values[filled:needed], filled = encode(), needed
    return terms, values[:filled], tuple(blanks), notices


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


def _learning_notices(term: Factor, measured: CovariateValues) -> Iterator[Notice]:
    name, spline = quote(term.covariate.label), term.covariate.spline
    if measured.overdue is not None and (late := int(measured.overdue.sum())):
        detail = f"The series of {name} has no recent value at {counted(late, 'landmark')}; used its last one."
        yield Notice("stale_series", detail)
    if isinstance(term, CategoryTerm):
        for level in (each for each in (*term.levels, *term.pooled) if each.casefold() in _MAY_MEAN_BLANK):
            detail = f"{name} has {quote(level)} as a level. If it means that the value is missing, blank those cells."
            yield Notice("blank_as_level", detail)
    if isinstance(term, CategoryTerm) and term.pooled:
        levels = list_some(map(quote, term.pooled), len(term.pooled), 5)
        yield Notice("pooled_levels", f"{name} has {levels} pooled as {quote(term.pool)}.")
    if isinstance(term, NumberTerm) and term.bounds and term.bounds[0] == term.bounds[1] and term.low < term.high:
        yield Notice("dropped_term", f"`winsorise` leaves {name} with one value. Remove it, or cut a smaller share.")
    if isinstance(term, NumberTerm) and spline and len(term.knots) <= spline:
        detail = (
            f"{name} has too few distinct values for its `spline`, and gets {max(len(term.knots) - 1, 1)} of {spline}."
        )
        yield Notice("fewer_knots", detail)


def refuse_duplicate_names(names: list[str]) -> None:
    if len(set(names)) < len(names):
        detail = f"Two terms are named {quote(max(names, key=names.count))}. Give one covariate another `name`."
        raise InputError("invalid_spec", detail)
