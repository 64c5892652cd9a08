"""The joined tables that a question reads: the latest version of each."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy.orm import Session, sessionmaker

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast_service.joins import store as joins
from riskcast_service.joins.schemas import JoinedView


@dataclass(frozen=True)
class Joined:
    tables: Tables
    notices: Sequence[Notice]
    versions: Sequence[JoinedView]


_NONE = Joined({}, (), ())
_MOST_KEPT = 16
_kept: dict[object, Joined] = {}


def read_every(session: Session, spec: Spec, more: Collection[str]) -> Joined:
    """For a stored dataset. `more` are the columns that the request names."""
    versions = joins.latest(session, spec.joins)
    return Joined(*joins.read(session, versions, spec=spec, more=more), list(map(JoinedView.of, versions)))


def read_series(sessions: sessionmaker[Session], spec: Spec, more: Collection[str]) -> Joined:
    """For listed subjects, whose histories carry the columns of a table of subjects themselves.

    The latest versions are looked up each time, and decoded only when they have changed.
    """
    if not (series := [join for join in spec.joins if join.time]):
        return _NONE
    with sessions() as session:
        versions = joins.latest(session, series)
        views = list(map(JoinedView.of, versions))
        key = spec.columns.union(more), *series, *((each.version, each.content_hash) for each in views)
        if (found := _kept.get(key)) is None:
            if len(_kept) >= _MOST_KEPT:
                _kept.clear()
            found = _kept[key] = Joined(*joins.read(session, versions, spec=spec, more=more), views)
    return found
