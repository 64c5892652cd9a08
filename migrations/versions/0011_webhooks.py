"""The outbox of webhooks, and batches after scheduled refits"""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "webhook_events",
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("type", sa.String(), nullable=False),
        sa.Column("data", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
    )
    op.create_table(
        "webhook_deliveries",
        sa.Column("event_id", sa.String(), primary_key=True),
        sa.Column("receiver", sa.String(), primary_key=True),
        sa.Column("type", sa.String(), nullable=False),
        sa.Column("data", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, index=True),
        sa.Column("state", sa.String(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("next_attempt_at", sa.DateTime(timezone=True)),
        sa.Column("last_attempt_at", sa.DateTime(timezone=True)),
        sa.Column("status", sa.Integer()),
        sa.Column("error", sa.String()),
        sa.Index("ix_webhook_deliveries_state_receiver_next_attempt_at", "state", "receiver", "next_attempt_at"),
    )
    op.add_column("schedules", sa.Column("batch", sa.JSON()))
    for column in ("batch_job_id", "batch_digest"):
        op.add_column("schedules", sa.Column(column, sa.String()))
    for column in ("awaited_job_id", "batch_outcome", "batch_job_id"):
        op.add_column("scheduled_runs", sa.Column(column, sa.String()))
