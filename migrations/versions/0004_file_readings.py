"""How each dataset version's file was read"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("dataset_versions", sa.Column("read_as", sa.JSON(none_as_null=True), nullable=True))
