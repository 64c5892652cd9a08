"""How a draft codes a column: as a number or a category, and with which of its values taken as codes."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from riskcast.data.placeholders import find_placeholders
from riskcast.errors import counted, quote
from riskcast.io.numbers import read_numbers
from riskcast.numerics.arrays import Floats, carry_forward
from riskcast.onboarding.findings import read_or_blank
from riskcast.onboarding.profiles import ColumnProfile, read_levels
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.spec.codes import means_blank

LEVELS_WITHOUT_POOLING = 10

_MOST_GRADES, _MOST_STATES = 40, 20
_MOST_TEXT_CODES = 5
_MIN_SUBJECTS_PER_LEVEL = 10
_CATEGORY_WORDS = (
    "zip zipcode postcode code type region state class group purpose race channel product site cent(er|re) msa"
)
_GRADE_OR_BAND = re.compile(r"[A-H][a-cA-C]{0,2}[1-9+-]?|[<>=(\[ ]*\d.*")
_CODE = re.compile(r"\D{1,50}")
_UNKNOWN = re.compile(r"x+|unk(nown)?", re.IGNORECASE)


@dataclass(frozen=True)
class Coding:
    values: Floats
    """For each row of the table, with NaN for a blank or a code."""
    levels: list[str] | None = None
    """For a category, the labels that `values` index."""
    missing_codes: tuple[str | float, ...] = ()
    flag_codes: tuple[str, ...] = ()

    @classmethod
    def of(cls, profile: ColumnProfile) -> Self:
        if profile.column is None or profile.kind == "date":
            return cls(profile.values)
        is_text = profile.kind == "text"
        is_category = profile.name_has(_CATEGORY_WORDS) and (
            is_text or (profile.is_integer and len(profile.unique) > 2)
        )
        if not (is_category or is_text or profile.error):
            return cls._of_numbers(profile.values)
        index, levels = read_levels(profile.column)
        blanks = [at for at, level in enumerate(levels) if means_blank(level)]
        category = cls(np.where(np.isin(index, blanks), np.nan, index), levels, tuple(levels[at] for at in blanks))
        if is_category:
            return category
        return category._with_text_codes(profile) or (category if is_text else cls(profile.values))

    @classmethod
    def _of_numbers(cls, values: Floats, missing: tuple[str | float, ...] = (), flags: tuple[str, ...] = ()) -> Self:
        found = find_placeholders(values)
        codes = (int(each) if each.is_integer() else each for each in found)
        return cls(np.where(np.isin(values, found), np.nan, values), None, (*codes, *missing), flags)

    def _with_text_codes(self, profile: ColumnProfile) -> Self | None:
        """The levels as numbers, if all are numbers but for a few codes, such as "RA" among months in arrears."""
        assert profile.column
        assert self.levels is not None
        if sum(bool(_CODE.fullmatch(level)) and not means_blank(level) for level in self.levels) > _MOST_TEXT_CODES:
            return None
        filled = ~np.isnan(self.values)
        numbers = np.where(filled, read_or_blank(profile.column, read_numbers)[0], np.nan)
        at, counts = np.unique(self.values[filled & np.isnan(numbers)], return_counts=True)
        if len(np.unique(numbers[~np.isnan(numbers)])) < (3 if len(at) else 1):
            return None
        words = {self.levels[int(each)]: count for each, count in zip(at, counts, strict=True)}
        flags = tuple(word for word in words if not _UNKNOWN.fullmatch(word))
        # A word that occurs once among measurements is more likely a slip than a code, and "3+" is a band.
        if any(not _CODE.fullmatch(word) or (words[word] == 1 and not _is_whole(numbers)) for word in flags):
            return None
        return self._of_numbers(numbers, (*self.missing_codes, *(word for word in words if word not in flags)), flags)

    @property
    def has_text_codes(self) -> bool:
        return bool(self.flag_codes) or any(isinstance(each, str) for each in self.missing_codes)

    def covariate(self, values: Floats, outcomes: SubjectOutcomes) -> tuple[dict[str, Any], str, int]:
        """The covariate's fields, the reason for them, and its number of terms. `values` are of the at-risk rows."""
        carried = carry_forward(values, outcomes.subject)
        fields, reason, width = self._as_category(carried, outcomes) if self.levels else ({}, "a number", 1)
        if width == 0:
            return fields, reason, width
        if self.has_text_codes and not self.levels:
            fields["unseen"] = "warn"
        if self.flag_codes:
            fields["flag_codes"] = list(self.flag_codes)
            width += len(self.flag_codes)
            reason += f", with a term of its own for {_either(self.flag_codes)}"
        if self.missing_codes:
            fields["missing_codes"] = list(self.missing_codes)
            reason += f"; {_either(self.missing_codes)} looks like a code for a missing value, so it is read as blank"
        unknown = np.isnan(carried)
        if unknown.mean() >= 0.01 and outcomes.ever(unknown).sum() >= _MIN_SUBJECTS_PER_LEVEL:
            fields["missing_flag"] = True
            width += 1
            reason += f"; unknown on {unknown.mean():.0%} of rows, so flagged"
        return fields, reason, width

    def _as_category(self, values: Floats, outcomes: SubjectOutcomes) -> tuple[dict[str, Any], str, int]:
        assert self.levels
        at, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        reason = f"a category of {counted(len(at), 'level')}"
        # The rare levels of a grade, or of a state that subjects pass through, are the ones that matter most.
        is_scale = np.mean([bool(_GRADE_OR_BAND.fullmatch(self.levels[int(each)])) for each in at]) >= 0.75
        stays = (values[1:] == values[:-1])[~outcomes.is_last[:-1]]
        is_state = outcomes.static_values(values) is None and stays.mean() > 0.5
        if len(at) <= (_MOST_GRADES if is_scale else _MOST_STATES if is_state else LEVELS_WITHOUT_POOLING):
            return {"kind": "category", "unseen": "warn"}, reason, len(at) - 1
        min_share = round(float(np.clip(_MIN_SUBJECTS_PER_LEVEL / len(outcomes.cause), 0.02, 0.2)), 2)
        if (common := int((counts >= min_share * counts.sum()).sum())) == 0:
            return {}, f"it has {len(at):,} levels, and none is common", 0
        reason += f", of which {len(at) - common:,} are rare and pooled"
        return {"kind": "category", "pool_below": min_share}, reason, min(common, len(at) - 1)


def _is_whole(numbers: Floats) -> bool:
    return not np.nan_to_num(numbers % 1).any()


def _either(codes: tuple[str | float, ...]) -> str:
    return " or ".join(quote(each) if isinstance(each, str) else str(each) for each in codes)
