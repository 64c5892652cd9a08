from datetime import datetime

from pydantic import BaseModel, ConfigDict

from riskcast import Notice
from riskcast.validation.monitoring.alerts import AlertThresholds
from riskcast.validation.monitoring.results import Alert, MonitoredLandmark
from riskcast_service.jobs.schemas import JobView


class MonitoringView(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    model: str
    dataset_version: int | None
    """The version that the outcomes were read from. Null until a job has stored results."""
    as_of: datetime | None
    """When it was read."""
    up_to_date: bool
    """False while there are data that the results do not reflect: a job is due or under way, or the last one failed."""
    job: JobView | None
    """The newest monitoring job."""
    level: float
    thresholds: AlertThresholds
    alerts: list[Alert]
    landmarks: list[MonitoredLandmark]
    """In order of time."""
    total: int
    """How many landmarks there are, of which `landmarks` has the latest."""
    warnings: list[Notice]
