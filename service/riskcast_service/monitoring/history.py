"""A model's landmarks: which snapshot answers for each, and how its forecasts turned out. This is a stored format."""

import numpy as np
from pydantic import BaseModel

from riskcast import Notice
from riskcast.data.survival_data import SurvivalData
from riskcast.prediction.fitted_model import FittedModel
from riskcast.validation.monitoring import dates
from riskcast.validation.monitoring.results import MonitoredLandmark
from riskcast_service.settings import Settings


class Entry(BaseModel):
    time: float
    snapshot: int
    digest: str | None = None
    """Of all that the result was worked out from."""
    result: MonitoredLandmark | None = None


class History(BaseModel):
    dataset: str
    period: str | float
    """With `dataset`, what the landmarks are of. A change of either begins a new history."""
    start: float | None = None
    """Landmark 0: where the data of the first live snapshot end."""
    dataset_version: int = 0
    """The last that was taken in."""
    passed: int = 0
    """How many landmarks that version had outcomes after."""
    entries: dict[int, Entry] = {}
    """By the landmark's number."""
    warnings: list[Notice] = []

    def take_in(self, book: SurvivalData, live: tuple[int, FittedModel] | None, settings: Settings) -> None:
        """Gives the landmarks that a version goes past to the snapshot that was `live` when it was uploaded.

        The landmark at which the version ends is given too, for its drift, until the next version settles it. A
        snapshot never answers for a landmark whose outcomes it was fitted to.
        """
        if self.start is None:
            return
        end, new = dates.outcomes_end(book), dates.count_landmarks(book, self.start) - self.passed
        what = f"The number of new landmarks, up to {book.clock.show(end)},"
        settings.check("max_new_landmarks", new, what, "If that time is a typo, remove its rows.")
        times = dates.landmarks_from(book, self.start).tolist()
        for number, time in enumerate(times):
            if live and number >= self.passed and dates.is_out_of_sample(live[1], time):
                entry = self.entries.setdefault(number, Entry(time=time, snapshot=live[0]))
                entry.time, entry.snapshot = time, live[0]
        self.passed = sum(1 for time in times if book.clock.last_moment(np.array(time)) < end)

    @property
    def results(self) -> list[MonitoredLandmark]:
        return [entry.result for _, entry in sorted(self.entries.items()) if entry.result]
