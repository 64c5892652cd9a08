"""Outputs that have been pruned"""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("outputs_pruned_at", sa.DateTime(timezone=True)))
