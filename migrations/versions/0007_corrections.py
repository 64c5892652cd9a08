"""Corrected rows, the index of subjects, and pruned versions"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    for column in (
        sa.Column("mode", sa.String()),
        sa.Column("key", sa.JSON()),
        sa.Column("added", sa.BigInteger()),
        sa.Column("replaced", sa.BigInteger()),
        sa.Column("removed", sa.BigInteger()),
        sa.Column("erased_at", sa.DateTime(timezone=True)),
        sa.Column("pruned_at", sa.DateTime(timezone=True)),
        sa.Column("dropped_rows", sa.LargeBinary()),
    ):
        op.add_column("dataset_versions", column)
    op.create_table(
        "subject_indexes",
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("id_column", sa.String(), nullable=False),
        sa.Column("columns", sa.JSON(), nullable=False),
        sa.Column("pages", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["version_id", "position"], ["dataset_chunks.version_id", "dataset_chunks.position"], ondelete="CASCADE"
        ),
        sa.UniqueConstraint("version_id", "position", "id_column"),
    )
    op.create_table(
        "subject_pages",
        sa.Column("index_id", sa.String(), sa.ForeignKey("subject_indexes.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("arrow", sa.LargeBinary(), nullable=False),
    )
