"""Which of the columns without a role to suggest as covariates, and with what coding."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskcast.errors import Notice, quote
from riskcast.numerics.arrays import Floats, Ints
from riskcast.onboarding.association import goodman_kruskal_lambda
from riskcast.onboarding.codings import LEVELS_WITHOUT_POOLING, Coding
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.hindsight_names import hindsight_hint
from riskcast.onboarding.joint_leaks import find_joint_leaks
from riskcast.onboarding.leaks import ColumnValues, LeakDetector
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.protected_traits import protected_trait, trait_warnings
from riskcast.onboarding.roles import MAX_STATUSES, ColumnRoles
from riskcast.onboarding.subject_column import KEY_WORDS, named_as_id
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.onboarding.time_signs import duration_score
from riskcast.onboarding.timers import Timer, age_timer, follows_from, maturity_timer

ROW_NUMBER = "_riskcast_row"
"""The caller adds this column before it reads the histories, so that their rows can be traced to the table's."""

_MAX_TERMS = 100
_MOST_MEASURED = 1e20
_ADD_IF_KNOWN = "was it known at each row's time? If so, add it"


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
        return self._selection

    @property
    def warnings(self) -> list[Finding]:
        """Of the columns that are too good together, and of the protected traits among those offered."""
        warnings = [
            Finding(leak.code, f"{quote(name)} {leak.detail}, so the draft leaves it out.", "covariates", name)
            for name, leak in self._joint_leaks.items()
        ]
        traits = {each.column: self._trait(each.column) for each in self._selection[1] if each.offered}
        return warnings + trait_warnings({name: trait for name, trait in traits.items() if trait})

    @cached_property
    def _selection(self) -> tuple[list[dict[str, Any]], list[ColumnUse]]:
        # The timers come first, since a fit drops a term that those before it determine.
        covariates = [timer.covariate for timer in self._timers.values()]
        uses = [ColumnUse(name, True, timer.reason) for name, timer in self._timers.items()]
        terms = 0
        for name, exclusion in self._screened.items():
            if leak := self._joint_leaks.get(name):
                uses.append(ColumnUse(name, False, f"it {leak.detail}; {_ADD_IF_KNOWN}"))
            elif exclusion:
                uses.append(ColumnUse(name, False, exclusion))
            else:
                covariate, reason, width = self._covariate(name)
                if terms + width > _MAX_TERMS:
                    reason, width = f"the draft has {_MAX_TERMS} terms already", 0
                covariates += [covariate] if width else []
                uses.append(ColumnUse(name, width > 0, reason))
                terms += width
        return covariates, uses

    @cached_property
    def _screened(self) -> dict[str, str | None]:
        """For each candidate but the timers: the reason, if any, why it is unfit on its own."""
        screened = {}
        seen: dict[bytes, str] = {}
        for name, profile in self._candidates.items():
            if name not in self._timers:
                exclusion = next(self._exclusions(profile), None)
                if exclusion is None and (original := seen.setdefault(profile.values.tobytes(), name)) != name:
                    exclusion = f"it repeats {quote(original)}"
                screened[name] = exclusion
        return screened

    @cached_property
    def _joint_leaks(self) -> dict[str, Notice]:
        columns = self._leak_detector.columns
        return find_joint_leaks(self.outcomes, {name: columns[name] for name, why in self._screened.items() if not why})

    @cached_property
    def _candidates(self) -> dict[str, ColumnProfile]:
        taken = {choice.value for choice in self.roles.chosen.values()} | self.outcomes.rows.spec._hindsight_columns
        return {name: each for name, each in self.roles.profiles.items() if name not in taken}

    @cached_property
    def _codings(self) -> dict[str, Coding]:
        return {name: Coding.of(each) for name, each in self._candidates.items()}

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
            elif each.column:
                columns[name] = ColumnValues(self._codings[name].values[self._source_row], self._codings[name].levels)
        return LeakDetector(self.outcomes, columns)

    @cached_property
    def _source_row(self) -> Ints:
        """For each row of the histories, its row in the table."""
        return np.asarray(self.outcomes.rows.column(ROW_NUMBER).cells, dtype=np.int64)

    def _at_risk_values(self, column: ColumnProfile | Coding) -> Floats:
        return column.values[self._source_row][self.outcomes.at_risk]

    def _exclusions(self, profile: ColumnProfile) -> Iterator[str]:
        """Reasons to leave the column out. Take only the first: each test assumes that those before it passed."""
        roles, outcomes, coding = self.roles, self.outcomes, self._codings[profile.name]
        values = self._at_risk_values(coding)
        if profile.error and not coding.has_text_codes:
            yield f"it needs mending first: {profile.error.rstrip('.')}"
        if len(profile.name) > 200 or not profile.name:
            yield "its name is too long or empty"
        if np.isnan(coding.values).all():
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
        if coding.levels is None and np.abs(known).max() >= _MOST_MEASURED:
            yield "it holds strings of digits that are too long to be measurements"
        is_tested = profile.name in outcomes.rows.spec.status_columns
        status = roles.column("status") if len(profile.unique) <= MAX_STATUSES and not is_tested else None
        if status and goodman_kruskal_lambda(profile.values, status.values) >= 0.9:
            yield f"it recodes the status, {quote(status.name)}"
        if len(known) == len(values) and np.ptp(known) == 0:
            yield "it never varies before a subject's end" if len(profile.unique) > 1 else "it never varies"
        if (time := roles.column("time")) and np.array_equal(values, self._at_risk_values(time)):
            yield f"it repeats the time, {quote(time.name)}"
        if follows_from(values, list(self._timers.values())):
            yield f"it follows from {' and '.join(map(quote, self._timers))}"
        if not is_tested and (leak := self._leak_detector.find_leak(profile.name)):
            yield f"it {leak.detail}; {_ADD_IF_KNOWN}"
        is_dated = roles.layout == "one_row" and any(cause.time for cause in outcomes.rows.spec.causes)
        if is_dated and profile.kind == "number" and len(known) < len(values) and duration_score(profile, ()) >= 2:
            yield f"it is named as a time and is blank for some subjects, like another outcome's time; {_ADD_IF_KNOWN}"
        if self._hint(profile.name) == "strong":
            yield f"it is named like an outcome or a final total, though its values do not show it; {_ADD_IF_KNOWN}"
        if profile.name_has("sampl(e|ing) survey") and profile.name_has("weights? wt"):
            yield "it is named as a sampling weight; if it is one, name it in `data.weight`"
        if np.ptp(known) == 0 and not coding.flag_codes:
            yield "it has one value, or is blank"
        if outcomes.ever(~np.isnan(values)).mean() < 0.2:
            yield "it is blank for over four in five subjects"

    def _is_id(self, profile: ColumnProfile) -> bool:
        subjects = self.roles.subject.max() + 1
        values = profile.values[profile.filled]
        is_category = self._codings[profile.name].levels is not None
        if named_as_id(profile.name):
            return len(profile.unique) > LEVELS_WITHOUT_POOLING and not is_category
        if profile.kind == "text":
            return is_category and len(profile.unique) > max(subjects / 2, LEVELS_WITHOUT_POOLING)
        if not profile.is_integer or len(profile.unique) < max(0.99 * subjects, 20):
            return False
        serial = np.ptp(profile.unique) < 1.1 * len(profile.unique) and len(profile.unique) in (subjects, len(values))
        is_sorted = (np.diff(values) >= 0).all()
        is_named = profile.name_has(KEY_WORDS)
        return bool(serial or is_sorted or is_named or (profile.unique[0] >= 1e8 and self.roles.is_constant(profile)))

    def _hint(self, name: str) -> str | None:
        """What the name hints, unless the column is seen to be recorded as time goes by."""
        hint, is_static = hindsight_hint(name), self._leak_detector.statics[name] is not None
        # A row that covers a span of time may describe the span's end.
        return hint if is_static or (self.outcomes.start_stop and hint == "strong") else None

    def _trait(self, name: str) -> str | None:
        if (coding := self._codings.get(name)) is None:
            return None
        numbers = [] if coding.levels else np.unique(coding.values[~np.isnan(coding.values)]).tolist()
        return protected_trait(name, coding.levels or [], numbers)

    def _covariate(self, name: str) -> tuple[dict[str, Any], str, int]:
        """The covariate's fields, the reason for them, and the number of terms that it gives."""
        coding = self._codings[name]
        fields, reason, width = coding.covariate(self._at_risk_values(coding), self.outcomes)
        if name == "intercept":
            fields["name"] = "intercept_column"
        if width and self._hint(name):
            reason += "; its values show no leak, but its name asks for a look: was it known at each row's time?"
        if width and (trait := self._trait(name)):
            reason += f"; it looks like a protected trait ({trait})"
        return {"column": name, **fields, "shape": "auto"}, reason, width
