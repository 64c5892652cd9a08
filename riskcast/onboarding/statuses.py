"""The codes in a status column, with evidence of what each means. Only the user says what it does mean."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskcast.errors import InputError, quote
from riskcast.numerics.arrays import ends_group, starts_group
from riskcast.onboarding.fates import read_levels
from riskcast.onboarding.roles import Roles
from riskcast.spec.codes import code_key

Meaning = Literal["event", "exit", "active"]

_MOST_LISTED = 200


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


def list_statuses(roles: Roles, meanings: Mapping[str, Meaning]) -> Iterator[StatusCode]:
    """The commonest first. `meanings` goes by `code_key`."""
    status, order = roles.column("status"), roles.order
    if status is None or status.column is None:
        return
    places, levels = read_levels(status.column)
    if len(levels) > _MOST_LISTED:
        detail = f"Column {quote(status.name)} has {len(levels):,} values, too many for a status. Name another."
        raise InputError("too_large", detail)
    codes, subject = np.nan_to_num(places, nan=len(levels)).astype(np.int64)[order], roles.subject[order]
    first, last, sizes = starts_group(subject), ends_group(subject), np.bincount(codes)
    changes = ~last & (np.roll(codes, -1) != codes)
    for at in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].tolist():
        own, code = codes == at, [*levels, ""][at]
        subjects, left = len(np.unique(subject[own])), len(np.unique(subject[own & changes]))
        ends, starts = int((own & last).sum()), int((own & first).sum())
        if not roles.repeats:
            evidence = f"{subjects / last.sum():.0%} of subjects"
        elif not changes.any():
            evidence = f"on every row of {subjects / last.sum():.0%} of subjects"
        elif ends == sizes[at]:
            evidence = "always a subject's last row"
        elif left == 0:
            evidence = "never followed by another status"
        else:
            evidence = f"followed by another status for {left:,} of its subjects; the first row of {starts:,}"
        yield StatusCode(
            code, int(sizes[at]), subjects, ends, left <= 0.02 * subjects, evidence, meanings.get(code_key(code))
        )
