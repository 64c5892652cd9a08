"""Warnings that belong to single subjects."""

from collections.abc import Callable

from riskcast.errors import Notice
from riskcast.numerics.arrays import Flags

SubjectWarnings = list[list[Notice]]


def warn(warnings: SubjectWarnings, code: str, flags: Flags, detail: str | Callable[[int], str]) -> None:
    """Of each flagged subject. `detail` may be made from the subject's place."""
    for subject in flags.nonzero()[0].tolist():
        warnings[subject].append(Notice(code, detail if isinstance(detail, str) else detail(subject)))
