from dataclasses import replace
from typing import Literal, Self

from pydantic import BaseModel

from riskcast.onboarding.findings import Finding
from riskcast.validation.arrivals.alarms import Alarm

Role = Literal["main", "joined"]
_REMOVED = (
    "The detail was removed by an erasure, since it may have quoted a subject. A dry run of the spec gives it again."
)


class ModelReport(BaseModel):
    """What one model would make of a dataset version, as things stood when it was uploaded."""

    model: str
    role: Role
    """Whether the dataset is the model's own, or one that its spec joins."""
    verdict: Literal["ok", "alarm", "refit_fails", "not_checked"]
    problems: list[Finding] = []
    """What a refit would refuse, such as conflicting rows, a new status or an unreadable cell."""
    alarms: list[Alarm] = []
    """Signs that the data since the live snapshot's arrived wrong. Under the `guarded` rule they hold a refit back."""
    warnings: list[Finding] = []
    """New levels of a category, a series that live scores pass over, or why nothing was checked."""

    def without_quotes(self) -> Self:
        """Alarms quote no row."""
        problems = [replace(each, detail=_REMOVED) for each in self.problems]
        warnings = [each if each.code == "not_checked" else replace(each, detail=_REMOVED) for each in self.warnings]
        return self.model_copy(update={"problems": problems, "warnings": warnings})
