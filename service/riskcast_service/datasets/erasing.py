"""Removes subjects from every version of a dataset."""

from collections.abc import Collection
from dataclasses import dataclass
from hashlib import sha256

import polars as pl
from sqlalchemy.orm import Session

from riskcast.io.ids import certain_keys, id_texts, keeps_one_spelling, loose_keys
from riskcast.io.table import find_column
from riskcast.numerics.arrays import Ints
from riskcast_service.datasets import store
from riskcast_service.datasets.chunks import ROW, decode
from riskcast_service.datasets.lineage import Chunk, merge_rows
from riskcast_service.datasets.rewriting import History, own_chunks, rewrite
from riskcast_service.orm.base import now
from riskcast_service.orm.datasets import Dataset, DatasetVersion


@dataclass(frozen=True)
class Removal:
    rows: int
    """The stored rows removed, those that a correction had replaced included."""
    versions: list[int]
    """Those that now read differently."""
    found: set[str]
    """Those of the ids that had rows."""
    spellings: set[str]
    """The ids that were removed, as they were stored."""
    similar: set[str]
    """Stored ids that were left, since they may be other subjects: 007, say, where ids are not padded."""
    versions_without_column: list[int]


@dataclass(frozen=True)
class _Candidates:
    """The rows of one chunk whose ids may be among those wanted."""

    version: DatasetVersion
    chunk: Chunk
    rows: pl.DataFrame
    """`ROW`, `id`, and whether that is `certain` to be wanted."""
    one_spelling: bool
    """Whether the chunk tells no two subjects apart by case, padding or the like."""


def remove_subjects(
    session: Session, dataset: Dataset, *, column: str, ids: Collection[str | int], exactly: Collection[str] = ()
) -> Removal:
    """Locks the dataset, and neither commits nor audits. It runs a statement for each chunk, so is never long idle.

    As in a join, another spelling is the same subject only if each file keeps to one way of spelling ids. For those
    of the ids that are in `exactly`, it never is.
    """
    history = History.of(session, store.get(session, name=dataset.name, lock=True))
    wanted = id_texts(pl.Series([str(each) for each in ids], dtype=pl.String))
    candidates, lacking = [], []
    for version in history.versions:
        name, chunks = find_column(column, version.columns, ()), own_chunks(session, version)
        found = [_search(session, version, chunk, name, wanted) for chunk in chunks] if name else []
        candidates += found
        if chunks and not found:
            lacking.append(version.version)
    any_spelling = all(each.one_spelling for each in candidates)
    exact, chosen = loose_keys(pl.Series(list(exactly), dtype=pl.String)).implode(), []
    for each in candidates:
        is_respelt = ~loose_keys(each.rows["id"]).is_in(exact) & any_spelling
        if (rows := each.rows.filter(each.rows["certain"] | is_respelt)).height:
            chosen.append((each, rows))
    spellings = {text for _, rows in chosen for text in rows["id"].unique()}
    erased = merge_rows([rows[ROW].to_numpy() for _, rows in chosen])
    losses = {version: erased[has] for version, has in history.holding(erased) if has.any() and not version.pruned_at}
    for each, rows in chosen:
        rewrite(session, each.chunk, each.chunk.fetch(session), rows[ROW], each.version.columns)
    _update_versions(session, history, losses)
    key = loose_keys if any_spelling else certain_keys
    keys = key(pl.concat([wanted, pl.Series(list(spellings), dtype=pl.String)]))
    return Removal(
        rows=len(erased),
        versions=[version.version for version in losses],
        found=set(wanted.filter(keys[: len(wanted)].is_in(keys[len(wanted) :].implode()))),
        spellings=spellings,
        similar={text for each in candidates for text in each.rows["id"].unique()} - spellings,
        versions_without_column=lacking,
    )


def _search(session: Session, version: DatasetVersion, chunk: Chunk, column: str, wanted: pl.Series) -> _Candidates:
    frame = decode(chunk.fetch(session), [column], version.columns, (), chunk.start)
    # A batch of JSON Lines has only the columns that its own rows name.
    texts = id_texts(frame[column]) if column in frame else pl.repeat("", frame.height, eager=True)
    own = (own := texts.unique()).filter(own != "")
    keys = certain_keys(pl.concat([own, wanted]))
    ids = pl.DataFrame({"id": own, "key": keys[: len(own)], "loose": loose_keys(own)})
    near = ids.filter(pl.col("loose").is_in(loose_keys(wanted).implode()))
    marked = near.select("id", certain=pl.col("key").is_in(keys[len(own) :].implode()))
    one_spelling = keeps_one_spelling(ids["key"]) and near["key"].n_unique() == near["loose"].n_unique()
    rows = pl.DataFrame({ROW: frame[ROW], "id": texts}).join(marked, on="id")
    return _Candidates(version, chunk, rows, one_spelling)


def _update_versions(session: Session, history: History, losses: dict[DatasetVersion, Ints]) -> None:
    for version, rows in losses.items():
        version.rows -= len(rows)
        version.content_hash = sha256(version.content_hash.encode() + rows.tobytes()).hexdigest()
        version.erased_at = now()
    if history.versions and (latest := history.versions[-1]) in losses:
        # A snapshot's hash is that of its version, and has changed with it. A schedule sees only a new version as new.
        latest.dataset.versions_made += 1
        marker = DatasetVersion(
            dataset=latest.dataset,
            version=latest.dataset.versions_made,
            parent_id=latest.id,
            mode="erase",
            rows=latest.rows,
            added=0,
            replaced=0,
            removed=len(losses[latest]),
            columns=latest.columns,
            warnings=[],
            content_hash=sha256(f"{latest.content_hash} erase".encode()).hexdigest(),
        )
        session.add(marker)
    session.flush()
