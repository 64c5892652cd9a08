"""How live snapshots have done"""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.create_table(
        "monitors",
        sa.Column("model_id", sa.Integer(), sa.ForeignKey("models.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("thresholds", sa.JSON()),
        sa.Column("inputs", sa.String()),
        sa.Column("history", sa.JSON()),
        sa.Column("as_of", sa.DateTime(timezone=True)),
        sa.Column("alerts", sa.JSON(), nullable=False),
        sa.Column("announced", sa.JSON(), nullable=False),
    )
