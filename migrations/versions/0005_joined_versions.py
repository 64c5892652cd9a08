"""The versions of joined datasets that each job read"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "joined_versions",
        sa.Column("job_id", sa.String(), primary_key=True),
        sa.Column(
            "version_id", sa.Integer(), sa.ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("model_id", sa.Integer(), sa.ForeignKey("models.id", ondelete="CASCADE"), nullable=False),
    )
