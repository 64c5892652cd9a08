"""The result of either estimator."""

from dataclasses import dataclass
from typing import Literal

from riskcast.numerics.arrays import Floats


@dataclass(frozen=True)
class JointFit:
    """How a joint model was fitted."""

    estimator: Literal["conditional", "kernel"]
    likelihood: Literal["grouped", "exact_time"]
    steps_per_period: int
    draws: int
    """Paths drawn for each subject, or for the kernel estimator subjects simulated; 1 if nothing had to be drawn."""
    log_likelihood: float
    """With each path in units of its standard deviation, and any weights in units of a typical event's."""
    simulation_error: float
    """The largest of any parameter's, in standard errors."""
    bootstrap: int
    """How many resamples the errors come from; 0 for the observed information."""


@dataclass(frozen=True, kw_only=True, eq=False)
class JointEstimate:
    """The estimates, on the standardised scale that `Structure` describes."""

    fit: JointFit
    parameters: Floats
    covariance: Floats
    simulation_errors: Floats
    resamples: Floats
    """The bootstrap estimates, as resamples by parameters."""
