"""Which of the other columns to offer as covariates, and in what form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskcast.errors import counted, quote
from riskcast.numerics.arrays import Floats, Ints, carry_forward, starts_group
from riskcast.onboarding.fates import Fates, explained, read_levels
from riskcast.onboarding.identity import named_as_id
from riskcast.onboarding.leaks import Screen, Suspect
from riskcast.onboarding.profiles import Profile
from riskcast.onboarding.roles import MOST_STATUSES, OUTCOME, PERSONAL, Roles
from riskcast.terms.moments import Moments

ROW = "_riskcast_row"
"""A column of row numbers that the book must have."""

_MOST_TERMS = 100
_LEVELS_WITHOUT_POOLING = 10
_SUBJECTS_IN_A_LEVEL = 10
_CODED = "zip zipcode postcode code type region state class group purpose race channel product site cent(er|re) msa"
_AFTERWARDS = (
    r"final last ever closed? closing exit recover(y|ies) chargeoff future next "
    r"follow(up)? (fu|surv|rec|life|event)time surv(ival)?"
)


@dataclass(frozen=True)
class ColumnUse:
    column: str
    offered: bool
    reason: str


@dataclass(frozen=True)
class Offers:
    roles: Roles
    fates: Fates

    def make(self) -> tuple[list[dict[str, Any]], list[ColumnUse]]:
        covariates, uses, terms = [], [], 0
        seen: dict[bytes, str] = {}
        for name, profile in self._others.items():
            objection = next(self._objections(profile), None)
            if objection is None and (twin := seen.setdefault(profile.values.tobytes(), name)) != name:
                objection = f"it repeats {quote(twin)}"
            if objection is None:
                covariate, reason, width = self._form(profile)
                if width == 0 or (terms + width > _MOST_TERMS):
                    objection = f"the draft has {_MOST_TERMS} terms already" if width else reason
                else:
                    covariates.append(covariate)
                    uses.append(ColumnUse(name, True, reason))
                    terms += width
            if objection:
                uses.append(ColumnUse(name, False, objection))
        return covariates, uses

    @cached_property
    def _others(self) -> dict[str, Profile]:
        taken = {choice.value for choice in self.roles.chosen.values()}
        return {name: each for name, each in self.roles.profiles.items() if name not in taken}

    @cached_property
    def _screen(self) -> Screen:
        columns = {}
        for name, each in self._others.items():
            if each.column and each.kind != "date":
                values, levels = read_levels(each.column) if _is_category(each) else (each.values, None)
                columns[name] = Suspect(values[self._source], levels)
        return Screen(self.fates, columns)

    @cached_property
    def _source(self) -> Ints:
        """The table's row for each of the book's."""
        return np.asarray(self.fates.rows.column(ROW).cells, dtype=np.int64)

    def _seen(self, profile: Profile) -> Floats:
        return profile.values[self._source][self.fates.seen]

    def _objections(self, profile: Profile) -> Iterator[str]:
        roles, fates, values = self.roles, self.fates, self._seen(profile)
        if profile.fault:
            yield f"it needs mending first: {profile.fault.rstrip('.')}"
        if len(profile.name) > 200 or not profile.name:
            yield "its name is too long or empty"
        if len(profile.kinds) == 0:
            yield "it is blank"
        if profile.kind == "date":
            yield "it holds dates"
        if self._is_id(profile):
            yield "it is an id or a row number"
        known = values[~np.isnan(values)]
        if len(known) == 0:
            yield "it is filled only at a subject's end; a joint model can use such a value, as `at_end`"
        status = roles.column("status")
        assert status
        if len(profile.kinds) <= MOST_STATUSES and explained(profile.values, status.values) >= 0.9:
            yield f"it recodes the status, {quote(status.name)}"
        if len(known) == len(values) and np.ptp(known) == 0:
            yield "it never varies" + " before a subject's end" * (len(profile.kinds) > 1)
        if (time := roles.column("time")) and np.array_equal(values, self._seen(time)):
            yield f"it repeats the time, {quote(time.name)}"
        if leak := self._screen.leak(profile.name):
            yield f"it {leak.detail}"
        constant = fates.constant(values) is not None
        if (constant or roles.layout != "tape") and profile.hints(OUTCOME) and not profile.hints(PERSONAL):
            yield "it is named as an outcome"
        if constant and profile.hints(_AFTERWARDS):
            yield "it never changes, and is named as something known only afterwards"
        if profile.hints("sampl(e|ing) survey") and profile.hints("weights? wt"):
            yield "it is named as a sampling weight; if it is one, name it in `data.weight`"
        if np.ptp(known) == 0:
            yield "it has one value, or is blank"
        if fates.ever(~np.isnan(values)).mean() < 0.2:
            yield "it is blank for over four in five subjects"

    def _is_id(self, profile: Profile) -> bool:
        subjects, values = self.roles.subject.max() + 1, profile.values[profile.filled]
        if named_as_id(profile.name):
            return len(profile.kinds) > _LEVELS_WITHOUT_POOLING and not _is_category(profile)
        if profile.kind == "text":
            return len(profile.kinds) > max(subjects / 2, _LEVELS_WITHOUT_POOLING)
        if not profile.whole or len(profile.kinds) < max(0.99 * subjects, 20):
            return False
        serial = np.ptp(profile.kinds) < 1.1 * len(profile.kinds) and len(profile.kinds) in (subjects, len(values))
        return bool(
            serial or (np.diff(values) >= 0).all() or (profile.kinds[0] >= 1e8 and self.roles.is_constant(profile))
        )

    def _form(self, profile: Profile) -> tuple[dict[str, Any], str, int]:
        """The covariate, why it is so, and how many terms it gives."""
        values = self._seen(profile)
        in_force = carry_forward(values, self.fates.subject)
        known = in_force[~np.isnan(in_force)]
        fields, reason, width = self._as_category(in_force) if _is_category(profile) else _as_number(profile, known)
        if profile.name == "intercept":
            fields["name"] = "intercept_column"
        if "transform" in fields and (label := f"log_{profile.name}"[:200]) not in self.roles.profiles:
            fields["name"] = label
        unknown = np.isnan(in_force)
        if width and unknown.mean() >= 0.01 and self.fates.ever(unknown).sum() >= _SUBJECTS_IN_A_LEVEL:
            fields["missing_flag"], width = True, width + 1
            reason += f"; unknown on {unknown.mean():.0%} of rows, so flagged"
        return {"column": profile.name} | fields, reason, width

    def _as_category(self, values: Floats) -> tuple[dict[str, Any], str, int]:
        known = ~np.isnan(values)
        shares = np.unique(values[known], return_counts=True)[1] / known.sum()
        reason = f"a category of {counted(len(shares), 'level')}"
        if len(shares) <= _LEVELS_WITHOUT_POOLING:
            return {"kind": "category"}, reason, len(shares) - 1
        subjects = starts_group(self.fates.subject).sum()
        least = round(float(np.clip(_SUBJECTS_IN_A_LEVEL / subjects, 0.02, 0.2)), 2)
        if (common := int((shares >= least).sum())) == 0:
            return {}, f"it has {len(shares):,} levels, and none is common", 0
        reason += f", of which {len(shares) - common:,} are rare and pooled"
        return {"kind": "category", "pool_below": least}, reason, min(common, len(shares) - 1)


def _is_category(profile: Profile) -> bool:
    return profile.kind == "text" or (profile.whole and len(profile.kinds) > 2 and profile.hints(_CODED))


def _as_number(profile: Profile, known: Floats) -> tuple[dict[str, Any], str, int]:
    """A transform must hold on closing rows too, since a file that is scored may have them."""
    lowest, skew = profile.kinds[0], _skew(known)
    if lowest >= 0 and skew > 1 and len(profile.kinds) > 20:
        transform, function = ("log", np.log) if lowest > 0 else ("log1p", np.log1p)
        if abs(_skew(function(known))) < 0.6 * skew:
            return {"transform": transform}, f"a number, under {transform} since it is skewed ({skew:.2g})", 1
    low, high = np.quantile(known, [0.01, 0.99])
    if Moments.of(known[None]).outlying[0] and low < high:
        return {"winsorise": 0.01}, "a number, winsorised since a few values are extreme", 1
    return {}, "a number", 1


def _skew(values: Floats) -> float:
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread > 0 else 0.0
