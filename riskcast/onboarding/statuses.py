"""The codes in a status column, with evidence that helps the user to say what each means."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskcast.errors import InputError, quote
from riskcast.numerics.arrays import ends_group, starts_group
from riskcast.onboarding.profiles import read_levels
from riskcast.onboarding.roles import ColumnRoles
from riskcast.spec.codes import code_key

Meaning = Literal["event", "exit", "active"]

_MAX_LISTED = 200


@dataclass(frozen=True)
class StatusCode:
    code: str
    """Empty for a blank."""
    rows: int
    subjects: int
    last_rows: int
    """How many subjects have it on their last row."""
    final: bool
    """Whether a subject that has it next to never has another afterwards."""
    evidence: str
    meaning: Meaning | None
    """As the user gave it."""


def list_statuses(roles: ColumnRoles, meanings: Mapping[str, Meaning]) -> Iterator[StatusCode]:
    """The commonest comes first. The keys of `meanings` are from `code_key`."""
    status, order = roles.column("status"), roles.order
    if status is None or status.column is None:
        return
    values, levels = read_levels(status.column)
    if len(levels) > _MAX_LISTED:
        detail = f"Column {quote(status.name)} has {len(levels):,} values, too many for a status. Name another."
        raise InputError("too_large", detail)
    codes = np.nan_to_num(values, nan=len(levels)).astype(np.int64)[order]
    subject = roles.subject[order]
    first, last = starts_group(subject), ends_group(subject)
    counts = np.bincount(codes)
    changes = ~last & (np.roll(codes, -1) != codes)
    for at in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        code = [*levels, ""][at]
        has_code = codes == at
        subjects = len(np.unique(subject[has_code]))
        moved_on = len(np.unique(subject[has_code & changes]))
        ends, starts = int((has_code & last).sum()), int((has_code & first).sum())
        if not roles.is_longitudinal:
            evidence = f"{subjects / last.sum():.0%} of subjects"
        elif not changes.any():
            evidence = f"on every row of {subjects / last.sum():.0%} of subjects"
        elif ends == counts[at]:
            evidence = "always a subject's last row"
        elif moved_on == 0:
            evidence = "never followed by another status"
        else:
            evidence = f"followed by another status for {moved_on:,} of its subjects; the first row of {starts:,}"
        is_final = moved_on <= 0.02 * subjects
        yield StatusCode(code, int(counts[at]), subjects, ends, is_final, evidence, meanings.get(code_key(code)))
