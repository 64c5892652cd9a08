from datetime import datetime

from pydantic import BaseModel, Field

from riskcast import Spec
from riskcast.spec import Join
from riskcast_service.dependencies import Name


class ModelJoin(Join):
    dataset: Name


class ModelSpec(Spec):
    dataset: Name
    """The dataset that refits read."""
    joins: tuple[ModelJoin, ...] = Field(default=(), max_length=10)


class ModelView(BaseModel):
    name: str
    spec: ModelSpec
    """What the next refit will use. Each snapshot keeps the spec that it was fitted with."""
    live_snapshot: int | None
    created_at: datetime
    updated_at: datetime
