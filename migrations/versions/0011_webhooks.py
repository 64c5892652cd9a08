"""The outbox of webhooks, and batches after scheduled refits"""

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    pass
