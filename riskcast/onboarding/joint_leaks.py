"""Finds a few columns that together are too good to be true, such as the total repaid beside the amount lent.

Each subject is taken once, with its values at entry, so arrears that build up before a default do not count. A few
terms are chosen by least squares, on the logarithms too, so that both ratios and differences are found.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from riskcast.errors import Notice, quote
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.onboarding.association import auc_margin, rank_correlation, ranks
from riskcast.onboarding.leaks import ColumnValues
from riskcast.onboarding.subject_outcomes import SubjectOutcomes

CODE = "leak_of_several_columns"

_MIN_AUC, _MIN_CORRELATION = 0.96, 0.9
_EXACT = 0.995
_MIN_CASES = 20
_MOST_OF_AN_OUTCOME = 1500
_MOST_TERMS, _MOST_LEVELS, _MOST_COLUMNS = 8, 6, 200
_FOLDS = 4


@dataclass(frozen=True)
class _Target:
    phrase: str
    subjects: Flags
    values: Floats
    """For each of `subjects`: 0 or 1, or the logarithm of a time."""
    is_time: bool = False

    def accuracy(self, predicted: Floats) -> float:
        if self.is_time:
            return rank_correlation(predicted, self.values)
        return 0.5 + auc_margin(predicted, self.values == 1)

    def is_too_good(self, accuracy: float) -> bool:
        """The bar rises by one or two standard errors, so that chance does not take an honest model over it."""
        if self.is_time:
            return bool(accuracy >= np.tanh(np.arctanh(_MIN_CORRELATION) + 1 / np.sqrt(len(self.values))))
        fewer = min(self.values.sum(), (1 - self.values).sum())
        return bool(accuracy >= _MIN_AUC + 0.14 / np.sqrt(fewer))


@dataclass(frozen=True)
class _Terms:
    matrix: Floats
    """A row for each subject."""
    column: Ints
    """The column that each term comes from."""

    def of_columns(self, columns: Collection[int]) -> "_Terms":
        kept = np.isin(self.column, list(columns))
        return replace(self, matrix=self.matrix[:, kept], column=self.column[kept])

    def choose(self, target: _Target) -> tuple[set[int], Floats]:
        """The columns of the best few terms, and what these predict."""
        matrix = self.matrix[target.subjects]
        chosen, predicted = _fit(matrix, target.values, matrix)
        return set(self.column[chosen].tolist()), predicted

    def held_out(self, target: _Target) -> float:
        """The accuracy on subjects that had no part in choosing the terms or in fitting them."""
        matrix, predicted = self.matrix[target.subjects], np.empty(len(target.values))
        fold = np.argsort(np.argsort(target.values, kind="stable")) % _FOLDS
        for own in (fold == at for at in range(_FOLDS)):
            predicted[own] = _fit(matrix[~own], target.values[~own], matrix[own])[1]
        return target.accuracy(predicted)

    def unexplained(self, target: _Target) -> float:
        """The share of the target's variance."""
        return float(np.var(target.values - self.choose(target)[1]) / np.var(target.values))


def find_joint_leaks(outcomes: SubjectOutcomes, columns: Mapping[str, ColumnValues]) -> dict[str, Notice]:
    """The columns to leave out so that the rest are believable. Each detail follows its column's name."""
    names = list(columns)[:_MOST_COLUMNS]
    fixed = {at for at, name in enumerate(names) if outcomes.static_values(columns[name].at_risk(outcomes)) is not None}
    if len(names) < 2 or not fixed:
        return {}
    sample = _sample(outcomes.cause)
    values = [outcomes.at_entry(columns[name].values)[sample] for name in names]
    blocks = [_terms(each, columns[name].levels is None) for name, each in zip(names, values, strict=True)]
    terms = _Terms(np.hstack(blocks), np.repeat(np.arange(len(names)), [each.shape[1] for each in blocks]))
    targets = list(_targets(outcomes, sample))
    witnesses = [*targets, *_follow_up("", outcomes.cause[sample] != 0, outcomes.duration[sample])]
    found: dict[str, Notice] = {}
    for target in targets:
        while True:
            chosen, predicted = terms.choose(target)
            if len(chosen) < 2 or not chosen & fixed or not target.is_too_good(target.accuracy(predicted)):
                break
            accuracy = terms.held_out(target)
            # What changes over time, such as arrears, may rightly foretell the outcome of a short history.
            without_fixed = target.accuracy(terms.of_columns(set(range(len(names))) - fixed).choose(target)[1])
            if not target.is_too_good(accuracy) or 3 * (1 - accuracy) > 1 - without_fixed:
                break
            pairs = (pair for pair in combinations(sorted(chosen), 2) if fixed.intersection(pair))
            core = sorted(fixed.intersection(min(pairs, key=lambda pair: terms.of_columns(pair).unexplained(target))))
            if target.is_time and accuracy >= _EXACT:
                # One is the other plus the time that passed, as an age at the end is.
                blame = [np.corrcoef(ranks(values[at][target.subjects]), target.values)[0, 1] for at in core]
            else:
                # An amount lent says little alone, and the total repaid says more.
                blame = [-sum(map(terms.of_columns([at]).unexplained, witnesses)) for at in core]
            culprit = core[int(np.argmax(blame))]
            others = ", ".join(quote(names[at]) for at in sorted(chosen - {culprit}))
            measure = f"{'rank correlation' if target.is_time else 'AUC'} {accuracy:.3f} on held-out subjects"
            detail = f"tells, together with {others}, {target.phrase} too well to be true ({measure})"
            found[names[culprit]] = Notice(CODE, detail)
            terms = terms.of_columns(set(terms.column.tolist()) - {culprit})
    return found


def _sample(cause: Ints) -> Ints:
    random = np.random.default_rng(0)
    drawn = [random.permutation(np.flatnonzero(cause == each))[:_MOST_OF_AN_OUTCOME] for each in np.unique(cause)]
    return np.concatenate(drawn)


def _targets(outcomes: SubjectOutcomes, sample: Ints) -> Iterator[_Target]:
    """They are about the event, since a loan's term and vintage rightly tell when and whether it is paid off."""
    event, closed = outcomes.cause[sample] == 0, outcomes.closed[sample]
    name = quote(outcomes.rows.spec.event.name)
    yield from _follow_up(f"when subjects end in {name}", event, outcomes.duration[sample])
    groups = {"subjects": np.ones_like(event)} | ({} if closed.all() else {"closed subjects": closed})
    for phrase, group in groups.items():
        is_case = event[group]
        is_vintage = auc_margin(outcomes.entry[sample][group], is_case) > 0.35
        if min(is_case.sum(), (~is_case).sum()) >= _MIN_CASES and not is_vintage:
            yield _Target(f"which {phrase} end in {name}", group, is_case.astype(float))


def _follow_up(phrase: str, subjects: Flags, duration: Floats) -> Iterator[_Target]:
    if subjects.sum() >= _MIN_CASES and len(np.unique(duration[subjects])) > 3:
        yield _Target(phrase, subjects, np.log(duration[subjects]), is_time=True)


def _terms(values: Floats, is_number: bool) -> Floats:
    known = ~np.isnan(values)
    unique, counts = np.unique(values[known], return_counts=True)
    terms: list[Floats | Flags] = [~known]
    if not is_number or len(unique) <= 2:
        terms += [values == each for each in unique[np.argsort(-counts)[: _MOST_LEVELS if len(unique) > 2 else 1]]]
    else:
        filled = np.where(known, values, np.median(values[known]))
        terms += [filled / np.abs(filled).max(), ranks(filled), filled == 0]
        if (positive := filled[filled > 0]).size and unique[0] >= 0:
            terms.append(np.log(np.maximum(filled, positive.min())))
    matrix = np.column_stack(terms).astype(float)
    return matrix[:, np.ptp(matrix, axis=0) > 0]


def _fit(matrix: Floats, target: Floats, new: Floats) -> tuple[list[int], Floats]:
    """The terms that least squares chooses, and their predictions for `new`.

    It starts from the best pair, since neither half of a ratio need say much alone, and adds terms while they help.
    """
    if matrix.shape[1] == 0:
        return [], np.full(len(new), target.mean())
    centre, spread = matrix.mean(axis=0), np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
    scaled = (matrix - centre) / spread
    both = np.column_stack([scaled, target - target.mean()])
    moments = both.T @ both / len(both)
    between, link = moments[:-1, :-1], moments[-1, :-1]
    of_pair = (link[:, None] ** 2 + link**2 - 2 * between * np.outer(link, link)) / np.maximum(1 - between**2, 1e-6)
    pair = np.unravel_index(of_pair.argmax(), of_pair.shape)
    best = int(max(pair, key=lambda at: abs(link[at])))
    least_gain = max(0.03, 2 * np.log(len(link) + 1) / len(target))
    chosen: list[int] = []
    while len(chosen) < _MOST_TERMS and moments[best, best] > 1e-6:
        chosen.append(best)
        moments = moments - np.outer(moments[best], moments[best]) / moments[best, best]
        gain = moments[-1, :-1] ** 2 / np.maximum(np.diag(moments)[:-1], 1e-6)
        best = int(gain.argmax())
        if gain[best] <= least_gain * moments[-1, -1] + 1e-12:
            break
    weights = np.linalg.lstsq(scaled[:, chosen], both[:, -1])[0]
    return chosen, target.mean() + (new[:, chosen] - centre[chosen]) / spread[chosen] @ weights
