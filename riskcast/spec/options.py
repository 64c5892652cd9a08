"""How a model is fitted."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from riskcast.spec.schema import WHOLE, Strict, error_message

MOST_PIECES = 100
MOST_STEPS_PER_PERIOD = 400

Method = Literal["forward_intensity", "joint"]
Starts = tuple[Annotated[StrictInt, WHOLE], ...]
SharedSteps = Annotated[
    Literal["auto", "none"] | Starts,
    error_message('use "auto", "none", or the list of steps at which new coefficients start, such as [0, 1, 3, 6]'),
]
Baseline = Annotated[
    Literal["auto"]
    | Annotated[StrictInt, Field(ge=1, le=MOST_PIECES), WHOLE]
    | Annotated[Starts, Field(max_length=MOST_PIECES)],
    error_message(
        f'use "auto", up to {MOST_PIECES} pieces, or the whole periods at which they start, such as [0, 6, 12]'
    ),
]
StepsPerPeriod = Annotated[
    Literal["auto"] | Annotated[StrictInt, Field(ge=1, le=MOST_STEPS_PER_PERIOD), WHOLE],
    error_message(f'use "auto", or a whole number from 1 to {MOST_STEPS_PER_PERIOD}'),
]
Draws = Annotated[
    Literal["auto"] | Literal[8, 16, 32, 64, 128, 256, 512, 1024, 2048],
    error_message('use "auto", or a power of two from 8 to 2048'),
]

_ONLY_FOR = {
    "forward_intensity": ("ties", "shared_steps", "covariance"),
    "joint": ("estimator", "baseline", "steps_per_period", "draws", "selection", "bootstrap"),
}


class Options(Strict):
    """How the model is fitted. An option of the other method is refused."""

    penalty: Literal["weak", "none"] = "weak"
    """`weak` is a normal prior that keeps estimates finite on thin data."""
    likelihood: Literal["auto", "grouped", "exact_time"] = "auto"
    """Whether an outcome is known only to its period, or to the moment. For forward intensity `auto` is `grouped`."""
    shock: Literal["auto", "none"] = "auto"
    """`auto` estimates and forecasts a credit cycle, if the clock is a calendar. `none` is the papers' model."""

    ties: Literal["event_first", "exit_first"] = "event_first"
    """Forward intensity: the order in which the causes act within a period."""
    shared_steps: SharedSteps = "auto"
    """Forward intensity: which neighbouring steps share their coefficients."""
    covariance: Literal["adjusted", "plain"] | None = None
    """Forward intensity: `adjusted` widens intervals on thin data. It is the default, unless `penalty` is `none`."""

    estimator: Literal["conditional", "kernel"] = "conditional"
    """Joint: `kernel` is the paper's estimator, and suits one or two covariates."""
    baseline: Baseline = "auto"
    """Joint: the pieces of each baseline rate."""
    steps_per_period: StepsPerPeriod = "auto"
    """Joint: a count rises by at most one in a step."""
    draws: Draws = "auto"
    """Joint: how many paths are drawn for each subject."""
    selection: Literal["none", "adaptive_lasso"] = "none"
    """Joint: drops terms from the rates of the event and the count."""
    bootstrap: Annotated[StrictInt, Field(ge=50, le=5000), WHOLE] | None = None
    """Joint: take errors and intervals from this many resamples of the subjects."""
    simulations: Annotated[StrictInt, Field(ge=100, le=200_000), WHOLE] | None = None
    """Kernel estimator: how many subjects are simulated."""
    bandwidth: Annotated[StrictFloat, Field(ge=0.001, le=10)] | None = None
    """Kernel estimator: in standard deviations of each covariate and of time."""

    @property
    def adjusts_covariance(self) -> bool:
        return self.covariance == "adjusted" if self.covariance else self.penalty != "none"

    def check_for(self, method: Method) -> None:
        for other, names in _ONLY_FOR.items():
            for name in names if other != method else ():
                if getattr(self, name) != Options.model_fields[name].default:
                    raise ValueError(f'`options.{name}` needs "method": "{other}"')

    @model_validator(mode="after")
    def _check_joint(self) -> Self:
        if self.estimator == "kernel" and (self.bootstrap or self.selection != "none"):
            raise ValueError('`bootstrap` and `selection` need "estimator": "conditional"')
        if self.estimator != "kernel" and (self.simulations or self.bandwidth):
            raise ValueError('`simulations` and `bandwidth` need "estimator": "kernel"')
        starts = self.baseline
        if isinstance(starts, tuple) and (starts[:1] != (0,) or any(a >= b for a, b in pairwise(starts))):
            raise ValueError("a list in `baseline` must start at 0 and rise")
        return self
