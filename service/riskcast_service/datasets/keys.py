"""Which columns say that two rows are the same, for an upsert or a removal, and how each is to be compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError, Spec
from riskcast.data.clock import Clock
from riskcast.io.reading import split_names
from riskcast.io.table import find_column, missing_column
from riskcast.spec.tables import Data, DateOrder, Epoch, Join
from riskcast_service.datasets.columns import list_names
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.models import Model


@dataclass(frozen=True)
class KeyColumn:
    name: str
    kind: Literal["id", "date", "number", "code"] | None = None
    """None if no model says, so that its cells must."""
    date_order: DateOrder | None = None
    epoch: Epoch | None = None
    period: float = 1.0
    """For times that are numbers: the scale against which a difference is mere rounding."""


@dataclass(frozen=True)
class Key:
    columns: list[KeyColumn]
    is_modelled: bool
    """Whether it is the key of a model, which can have only one row for each of its values."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


def choose_key(session: Session, base: DatasetVersion, given: str | None) -> Key:
    """The `given` columns, or else the one key that the dataset's models and its last upsert agree on."""
    modelled = {user: key for user, wanted in _model_keys(session, base) if (key := _present(wanted, base.columns))}
    if given is None:
        names = _agreed(
            {user: [each.name for each in key] for user, key in modelled.items()} | _last_key(session, base)
        )
    else:
        names = list(dict.fromkeys(_find(name.strip(), base) for name in split_names(given) or [""]))
    known: dict[str, KeyColumn] = {}
    # Of two models, one that says how dates are written knows more.
    for column in sorted((each for key in modelled.values() for each in key), key=lambda each: not _says_how(each)):
        known.setdefault(column.name, column)
    is_modelled = any({each.name for each in key} == set(names) for key in modelled.values())
    return Key([known.get(name, KeyColumn(name)) for name in names], is_modelled)


def _model_keys(session: Session, base: DatasetVersion) -> Iterator[tuple[str, list[KeyColumn]]]:
    name = base.dataset.name
    for model, dataset, fields in session.execute(select(Model.name, Model.dataset, Model.spec).order_by(Model.name)):
        if dataset != name and all(join["dataset"] != name for join in fields.get("joins", ())):
            continue
        spec, user = Spec.model_validate(fields), f"model {model!r}"
        data = spec.data
        if dataset == name and data.subject:
            is_wide = data.wide and not find_column(data.time or "", base.columns, ())
            yield user, [KeyColumn(data.subject, "id"), *([] if is_wide else _time(spec, data))]
        for join in (each for each in spec.joins if each.dataset == name):
            if join.subject:
                yield f"the join of {user}", [KeyColumn(join.subject, "id")]
            else:
                yield f"the join of {user}", [*([KeyColumn(join.key, "code")] if join.key else []), *_time(spec, join)]


def _time(spec: Spec, table: Data | Join) -> list[KeyColumn]:
    if table.time is None:
        return []
    return [
        KeyColumn(table.time, "date" if spec.dated else "number", table.date_order, table.epoch, Clock(spec).length)
    ]


def _present(key: list[KeyColumn], columns: list[str]) -> list[KeyColumn]:
    """The key under the dataset's names for its columns, or none if one of them is missing."""
    found = [replace(each, name=name) for each in key if (name := find_column(each.name, columns, ()))]
    return found if len(found) == len(key) else []


def _last_key(session: Session, base: DatasetVersion) -> dict[str, list[str]]:
    upserts = select(DatasetVersion.version, DatasetVersion.key).filter_by(dataset_id=base.dataset_id, mode="upsert")
    last = session.execute(upserts.order_by(DatasetVersion.version.desc()).limit(1)).first()
    if last and (key := _present([KeyColumn(name) for name in last.key], base.columns)):
        return {f"the upsert of version {last.version}": [each.name for each in key]}
    return {}


def _agreed(keys: dict[str, list[str]]) -> list[str]:
    distinct = {frozenset(names): user for user, names in reversed(keys.items())}
    if len(distinct) == 1:
        return next(iter(keys.values()))
    cause = "No model or earlier upsert says which columns identify a row of this dataset"
    if distinct:
        users = "; ".join(f"{user} has {list_names(keys[user])}" for user in reversed(distinct.values()))
        cause = f"The dataset has more than one key: {users}"
    raise InputError("key_needed", f'{cause}. Name the columns in `key`, such as "loan_id,month".')


def _find(name: str, base: DatasetVersion) -> str:
    if found := find_column(name, base.columns, ()):
        return found
    error = missing_column(name, base.columns, "The dataset")
    raise InputError(error.code, error.detail.replace("the spec and the data", "`key`"))


def _says_how(column: KeyColumn) -> bool:
    return bool(column.date_order or column.epoch)
