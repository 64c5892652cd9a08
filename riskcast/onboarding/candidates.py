"""Which of the columns without a role to suggest as covariates, and with what coding."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskcast.errors import counted, quote
from riskcast.numerics.arrays import Floats, Ints, carry_forward, starts_group
from riskcast.onboarding.association import goodman_kruskal_lambda
from riskcast.onboarding.leaks import ColumnValues, LeakDetector
from riskcast.onboarding.profiles import ColumnProfile, read_levels
from riskcast.onboarding.roles import MAX_STATUSES, OUTCOME_WORDS, TRAIT_WORDS, ColumnRoles
from riskcast.onboarding.subject_column import named_as_id
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.onboarding.timers import Timer, age_timer, follows_from, maturity_timer

ROW_NUMBER = "_riskcast_row"
"""The caller adds this column before it reads the histories, so that their rows can be traced to the table's."""

_MAX_TERMS = 100
_LEVELS_WITHOUT_POOLING = 10
_MIN_SUBJECTS_PER_LEVEL = 10
_CATEGORY_WORDS = (
    "zip zipcode postcode code type region state class group purpose race channel product site cent(er|re) msa"
)
_HINDSIGHT_WORDS = (
    r"final last ever closed? closing exit recover(y|ies) chargeoff future next "
    r"follow(up)? (fu|surv|rec|life|event)time surv(ival)?"
)


@dataclass(frozen=True)
class ColumnUse:
    column: str
    offered: bool
    reason: str


@dataclass(frozen=True)
class CandidateCovariates:
    roles: ColumnRoles
    outcomes: SubjectOutcomes

    def select(self) -> tuple[list[dict[str, Any]], list[ColumnUse]]:
        """The covariates for the spec, and for every candidate the reason why it is in or out."""
        # The timers come first, since a fit drops a term that those before it determine.
        covariates = [timer.covariate for timer in self._timers.values()]
        uses = [ColumnUse(name, True, timer.reason) for name, timer in self._timers.items()]
        terms = 0
        seen: dict[bytes, str] = {}
        for name, profile in self._candidates.items():
            if name in self._timers:
                continue
            exclusion = next(self._exclusions(profile), None)
            if exclusion is None and (original := seen.setdefault(profile.values.tobytes(), name)) != name:
                exclusion = f"it repeats {quote(original)}"
            if exclusion is None:
                covariate, reason, width = self._covariate(profile)
                if width == 0:
                    exclusion = reason
                elif terms + width > _MAX_TERMS:
                    exclusion = f"the draft has {_MAX_TERMS} terms already"
                else:
                    covariates.append(covariate)
                    uses.append(ColumnUse(name, True, reason))
                    terms += width
            if exclusion:
                uses.append(ColumnUse(name, False, exclusion))
        return covariates, uses

    @cached_property
    def _candidates(self) -> dict[str, ColumnProfile]:
        taken = {choice.value for choice in self.roles.chosen.values()}
        return {name: each for name, each in self.roles.profiles.items() if name not in taken}

    @cached_property
    def _maturities(self) -> dict[str, Timer]:
        found = {
            name: maturity_timer(each, self._at_risk_values(each), self.outcomes)
            for name, each in self._candidates.items()
        }
        return {name: timer for name, timer in found.items() if timer}

    @cached_property
    def _timers(self) -> dict[str, Timer]:
        """The age, and the first maturity that leaks nothing and is not the same term for everyone."""
        age = None if "time_since_origin" in self.roles.profiles else age_timer(self.outcomes)
        timers = {"time_since_origin": age} if age else {}
        for name, timer in self._maturities.items():
            if not (self._leak_detector.find_leak(name) or self._has_one_term(timer)):
                return timers | {name: timer}
        return timers

    def _has_one_term(self, maturity: Timer) -> bool:
        age = age_timer(self.outcomes)
        return age is not None and bool(np.ptp(age.values + maturity.values) < 1)

    @cached_property
    def _leak_detector(self) -> LeakDetector:
        columns = {}
        for name, each in self._candidates.items():
            if name in self._maturities:
                columns[name] = ColumnValues(self.outcomes.periods_from_entry(each.values[self._source_row]))
            elif each.column and each.kind != "date":
                values, levels = read_levels(each.column) if _is_category(each) else (each.values, None)
                columns[name] = ColumnValues(values[self._source_row], levels)
        return LeakDetector(self.outcomes, columns)

    @cached_property
    def _source_row(self) -> Ints:
        """For each row of the histories, its row in the table."""
        return np.asarray(self.outcomes.rows.column(ROW_NUMBER).cells, dtype=np.int64)

    def _at_risk_values(self, profile: ColumnProfile) -> Floats:
        return profile.values[self._source_row][self.outcomes.at_risk]

    def _exclusions(self, profile: ColumnProfile) -> Iterator[str]:
        """Reasons to leave the column out. Take only the first: each test assumes that those before it passed."""
        roles, outcomes = self.roles, self.outcomes
        values = self._at_risk_values(profile)
        if profile.error:
            yield f"it needs mending first: {profile.error.rstrip('.')}"
        if len(profile.name) > 200 or not profile.name:
            yield "its name is too long or empty"
        if len(profile.unique) == 0:
            yield "it is blank"
        if maturity := self._maturities.get(profile.name):
            if leak := self._leak_detector.find_leak(profile.name):
                yield f"it {leak.detail}"
            if self._has_one_term(maturity):
                yield "every subject has the same term, so the age tells the time to maturity"
        if profile.kind == "date":
            yield "it holds dates"
        if self._is_id(profile):
            yield "it is an id or a row number"
        known = values[~np.isnan(values)]
        if len(known) == 0:
            yield "it is filled only at a subject's end; a joint model can use such a value, as `at_end`"
        status = roles.column("status")
        assert status
        if len(profile.unique) <= MAX_STATUSES and goodman_kruskal_lambda(profile.values, status.values) >= 0.9:
            yield f"it recodes the status, {quote(status.name)}"
        if len(known) == len(values) and np.ptp(known) == 0:
            yield "it never varies before a subject's end" if len(profile.unique) > 1 else "it never varies"
        if (time := roles.column("time")) and np.array_equal(values, self._at_risk_values(time)):
            yield f"it repeats the time, {quote(time.name)}"
        if follows_from(values, list(self._timers.values())):
            yield f"it follows from {' and '.join(map(quote, self._timers))}"
        if leak := self._leak_detector.find_leak(profile.name):
            yield f"it {leak.detail}"
        is_static = outcomes.static_values(values) is not None
        if (
            (is_static or roles.layout != "tape")
            and profile.name_has(OUTCOME_WORDS)
            and not profile.name_has(TRAIT_WORDS)
        ):
            yield "it is named as an outcome"
        if is_static and profile.name_has(_HINDSIGHT_WORDS):
            yield "it never changes, and is named as something known only afterwards"
        if profile.name_has("sampl(e|ing) survey") and profile.name_has("weights? wt"):
            yield "it is named as a sampling weight; if it is one, name it in `data.weight`"
        if np.ptp(known) == 0:
            yield "it has one value, or is blank"
        if outcomes.ever(~np.isnan(values)).mean() < 0.2:
            yield "it is blank for over four in five subjects"

    def _is_id(self, profile: ColumnProfile) -> bool:
        subjects = self.roles.subject.max() + 1
        values = profile.values[profile.filled]
        if named_as_id(profile.name):
            return len(profile.unique) > _LEVELS_WITHOUT_POOLING and not _is_category(profile)
        if profile.kind == "text":
            return len(profile.unique) > max(subjects / 2, _LEVELS_WITHOUT_POOLING)
        if not profile.is_integer or len(profile.unique) < max(0.99 * subjects, 20):
            return False
        serial = np.ptp(profile.unique) < 1.1 * len(profile.unique) and len(profile.unique) in (subjects, len(values))
        is_sorted = (np.diff(values) >= 0).all()
        return bool(serial or is_sorted or (profile.unique[0] >= 1e8 and self.roles.is_constant(profile)))

    def _covariate(self, profile: ColumnProfile) -> tuple[dict[str, Any], str, int]:
        """The covariate's fields, the reason for them, and the number of terms that it gives."""
        values = self._at_risk_values(profile)
        carried = carry_forward(values, self.outcomes.subject)
        fields, reason, width = self._as_category(carried) if _is_category(profile) else ({}, "a number", 1)
        if profile.name == "intercept":
            fields["name"] = "intercept_column"
        unknown = np.isnan(carried)
        if width and unknown.mean() >= 0.01 and self.outcomes.ever(unknown).sum() >= _MIN_SUBJECTS_PER_LEVEL:
            fields["missing_flag"] = True
            width += 1
            reason += f"; unknown on {unknown.mean():.0%} of rows, so flagged"
        return {"column": profile.name, **fields, "shape": "auto"}, reason, width

    def _as_category(self, values: Floats) -> tuple[dict[str, Any], str, int]:
        known = ~np.isnan(values)
        shares = np.unique(values[known], return_counts=True)[1] / known.sum()
        reason = f"a category of {counted(len(shares), 'level')}"
        if len(shares) <= _LEVELS_WITHOUT_POOLING:
            return {"kind": "category"}, reason, len(shares) - 1
        subjects = starts_group(self.outcomes.subject).sum()
        min_share = round(float(np.clip(_MIN_SUBJECTS_PER_LEVEL / subjects, 0.02, 0.2)), 2)
        if (common := int((shares >= min_share).sum())) == 0:
            return {}, f"it has {len(shares):,} levels, and none is common", 0
        reason += f", of which {len(shares) - common:,} are rare and pooled"
        return {"kind": "category", "pool_below": min_share}, reason, min(common, len(shares) - 1)


def _is_category(profile: ColumnProfile) -> bool:
    return profile.kind == "text" or (
        profile.is_integer and len(profile.unique) > 2 and profile.name_has(_CATEGORY_WORDS)
    )
