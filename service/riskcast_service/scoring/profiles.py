"""The score behind the console's subject page, which a replay of its record repeats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl
from sqlalchemy.orm import Session, sessionmaker

import riskcast
from riskcast.figures.subjects import SubjectProfile
from riskcast.io.files import read_file
from riskcast.io.table import find_column
from riskcast.spec.requests import CycleBasis
from riskcast_service.scoring.inputs import Inputs, for_listed
from riskcast_service.scoring.schemas import Pins
from riskcast_service.scoring.stored import for_ids
from riskcast_service.snapshots.cache import LoadedSnapshot


@dataclass(frozen=True)
class ProfileRequest:
    id: str | None
    """Of a stored subject."""
    pasted: str | None
    """In place of `id`: a history as CSV."""
    landmark: str | None
    cycle: CycleBasis
    scenarios: Sequence[Mapping[str, object]]

    def score(
        self, sessions: sessionmaker[Session], snapshot: LoadedSnapshot, pins: Pins
    ) -> tuple[SubjectProfile, Inputs]:
        spec = snapshot.model.spec
        if self.id is not None:
            inputs, _ = for_ids(sessions, snapshot, pins, [self.id], ())
            frame = inputs.rows
        else:
            inputs = for_listed(sessions, snapshot, pins.joined)
            frame, _ = read_file((self.pasted or "").encode(errors="replace"), format="csv", encoding="utf-8")
            if spec.data.subject and find_column(spec.data.subject, frame.columns, spec.columns) is None:
                frame = frame.with_columns(pl.lit("pasted").alias(spec.data.subject))
        model = riskcast.Model(snapshot.model)
        return SubjectProfile.of(model, frame, self.landmark, inputs.tables, self.cycle, self.scenarios), inputs
