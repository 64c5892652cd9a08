from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast_service.arrivals.schemas import ModelReport
from riskcast_service.orm.arrivals import UploadReport
from riskcast_service.orm.datasets import DatasetVersion


def reports(session: Session, version: DatasetVersion) -> list[ModelReport]:
    stored = session.scalars(select(UploadReport.report).filter_by(version_id=version.id))
    return sorted(map(ModelReport.model_validate, stored), key=lambda each: each.model)


def forget_quotes(session: Session, *, dataset: str) -> None:
    """Removes every detail that could quote one of the dataset's rows."""
    for row in session.scalars(select(UploadReport)).all():
        if dataset in row.datasets:
            row.report = ModelReport.model_validate(row.report).without_quotes().model_dump(mode="json")
