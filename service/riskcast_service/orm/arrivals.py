"""What the models made of each upload."""

from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from riskcast_service.orm.base import Base


class UploadReport(Base):
    __tablename__ = "upload_reports"

    version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True)
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    datasets: Mapped[list[Any]]
    """The names of all that were read, whose rows the report may quote."""
    report: Mapped[dict[str, Any]]
