"""Numbers that seem to be serial dates, before the user has named their epoch."""

from collections.abc import Collection, Mapping

import numpy as np

from riskcast.io.dates import keeps_one_day, show_date
from riskcast.io.numeric_dates import serial_days
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.spec.tables import Epoch

_EPOCHS: tuple[Epoch, ...] = ("excel", "sas", "r")
_TEN_YEARS = 3653


def likely_serials(
    profiles: Mapping[str, ColumnProfile], times: Collection[str], given: Epoch | None
) -> dict[str, Epoch]:
    """Large counts that are named as dates or fall on one day of each month, and an epoch to read them by meanwhile.

    Those among `times`, or with a name like `issue_d`, need only the size once another column, or a
    `given` epoch, has shown this.
    """
    large = [each for each in profiles.values() if each.kind == "number" and each.unique[:1].sum() > _TEN_YEARS]
    for epoch in (given,) if given else _EPOCHS:
        recent = [each for each in large if (np.abs(serial_days(each.unique, epoch) / _TEN_YEARS - 3) < 4).all()]
        found = [
            each.name
            for each in recent
            if each.name_has(r"\w*date dt") or (len(each.unique) > 2 and keeps_one_day(serial_days(each.unique, epoch)))
        ]
        if found or given:
            named = (each.name for each in recent if each.name in times or each.name_has("d on at"))
            return dict.fromkeys((*found, *named), epoch)
    return {}


def describe_epochs(numbers: ColumnProfile) -> str:
    """The dates that each epoch would give, which the user can tell apart."""
    spans = {epoch: serial_days(numbers.unique, epoch)[[0, -1]] for epoch in _EPOCHS}
    return ", ".join(
        f'"{epoch}" gives {show_date(first)} to {show_date(last)}'
        for epoch, (first, last) in spans.items()
        if np.isfinite(first + last)
    )
