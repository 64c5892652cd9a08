"""What the models made of each upload"""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "upload_reports",
        sa.Column(
            "version_id", sa.Integer(), sa.ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("model_id", sa.Integer(), sa.ForeignKey("models.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("datasets", sa.JSON(), nullable=False),
        sa.Column("report", sa.JSON(), nullable=False),
    )
