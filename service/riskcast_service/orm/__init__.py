"""The tables. They are the service's whole state; change them only together with a migration."""

# Each is imported here, so that the metadata is whole whichever one is used.
from riskcast_service.orm import (  # noqa: F401
    access,
    arrivals,
    datasets,
    jobs,
    models,
    monitoring,
    records,
    schedules,
    webhooks,
)
