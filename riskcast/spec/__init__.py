"""What a model is, and what can be asked of it. The HTTP API takes these same classes."""

from riskcast.spec.causes import Cause
from riskcast.spec.definition import INTERCEPT, LONGEST_HORIZON, CalendarPeriod, Spec
from riskcast.spec.tables import Data, DateOrder, Join

__all__ = ["INTERCEPT", "LONGEST_HORIZON", "CalendarPeriod", "Cause", "Data", "DateOrder", "Join", "Spec"]
