"""Decision records, and snapshot numbers that are never reused"""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("models", sa.Column("is_recording", sa.Boolean()))
    op.add_column("models", sa.Column("keep_records_days", sa.Integer()))
    op.add_column("snapshots", sa.Column("redacted_at", sa.DateTime(timezone=True)))
    op.create_table(
        "recorded_requests",
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("model_id", sa.Integer(), sa.ForeignKey("models.id"), nullable=False),
        sa.Column("snapshot_id", sa.String(), sa.ForeignKey("snapshots.id"), nullable=False, index=True),
        sa.Column("request_id", sa.String(), nullable=False, index=True),
        sa.Column("actor", sa.String(), nullable=False),
        sa.Column("source", sa.String(), nullable=False),
        sa.Column("subject_count", sa.Integer(), nullable=False),
        sa.Column("package_version", sa.String(), nullable=False),
        sa.Column("options", sa.JSON(), nullable=False),
        sa.Column("answer", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
    )
    op.create_index("ix_recorded_requests_model_id_created_at", "recorded_requests", ["model_id", "created_at"])
    op.create_table(
        "recorded_versions",
        _request_column(),
        sa.Column("version_id", sa.Integer(), sa.ForeignKey("dataset_versions.id"), primary_key=True, index=True),
    )
    op.create_table(
        "records",
        _request_column(),
        sa.Column("position", sa.Integer(), primary_key=True),
        sa.Column("subject_key", sa.String(), nullable=False, index=True),
        sa.Column("history_key", sa.String(), index=True),
        sa.Column("inputs", sa.LargeBinary(), nullable=False),
        sa.Column("answer", sa.LargeBinary(), nullable=False),
    )
    deleted_models = op.create_table(
        "deleted_models",
        sa.Column("name", sa.String(), primary_key=True),
        sa.Column("snapshots_made", sa.Integer(), nullable=False),
    )
    op.bulk_insert(deleted_models, _deleted_so_far())


def _request_column() -> sa.Column[str]:
    key = sa.ForeignKey("recorded_requests.id", ondelete="CASCADE")
    return sa.Column("recorded_request_id", sa.String(), key, primary_key=True)


def _deleted_so_far() -> list[dict[str, object]]:
    """Only the audit log remembers these models. It names every snapshot of theirs that was ever live."""
    log = sa.table("audit_entries", sa.column("action"), sa.column("target"), sa.column("detail", sa.JSON()))
    deleted = sa.select(log.c.target).where(log.c.action == "model_deleted")
    named = sa.select(log.c.target, log.c.detail).where(
        log.c.action.in_(["live_changed", "snapshot_deleted"]), log.c.target.in_(deleted)
    )
    highest: dict[str, int] = {}
    for name, detail in op.get_bind().execute(named):
        highest[name] = max(highest.get(name, 0), detail["snapshot"])
    return [{"name": name, "snapshots_made": number} for name, number in highest.items()]
