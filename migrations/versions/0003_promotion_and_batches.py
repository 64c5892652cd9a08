"""Promotion rules and decisions, and the scores of batches"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("models", sa.Column("promotion", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("snapshots", sa.Column("decision", sa.JSON(none_as_null=True), nullable=True))
    op.create_table(
        "job_outputs",
        sa.Column("job_id", sa.String(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("parquet", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_job_outputs_job_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("job_id", "position", name=op.f("pk_job_outputs")),
    )
