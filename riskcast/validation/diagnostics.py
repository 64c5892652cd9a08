"""What `Model.diagnostics` returns."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from riskcast.data.summary import DataSummary
from riskcast.io.display import Display, Displayed
from riskcast.methods.cycle.history import CyclePoint, cycle_history
from riskcast.methods.forward.estimate import Block
from riskcast.methods.joint.estimate import JointFit
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.shock import CycleShock
from riskcast.prediction.portfolio.stored_shock import ShockSize


@dataclass(frozen=True, repr=False)
class Diagnostics(Displayed):
    """What a fit used of the data, and how it went.

    Attributes
    ----------
    data : DataSummary
        The counts of rows, subjects, person-periods and outcomes, and of what was left out or filled in.
    blocks : tuple of Block
        For forward intensity: each run of steps of one cause that share their coefficients.
    joint : JointFit or None
        For a joint model: its estimator, draws, log-likelihood and simulation error.
    shock : tuple of ShockSize
        How far what all subjects share may move their hazards, at each horizon; empty if nothing does.
    cycle : tuple of CyclePoint
        The credit cycle of each cause, period by period, followed by its forecast; empty if there is none.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> [(each.cause, each.count) for each in model.diagnostics.data.outcomes]
    [('death', 140), ('transplant', 29)]
    """

    data: DataSummary
    blocks: tuple[Block, ...]
    """Of a forward-intensity model."""
    joint: JointFit | None
    shock: tuple[ShockSize, ...]
    """By horizon; empty if subjects share nothing."""
    cycle: tuple[CyclePoint, ...] = ()
    """Each cause's past and forecast; empty if there is no credit cycle."""

    def _display(self) -> Display:
        data = self.data
        facts = {
            "rows": f"{data.rows:,}",
            "person-periods": f"{data.person_periods:,}",
            "outcomes": [f"{each.count:,} {each.cause}" for each in data.outcomes],
            "censored": f"{data.censored:,}",
            "dropped terms": data.dropped_terms,
            "shock factor by horizon": [each.factor for each in self.shock],
            **(asdict(self.joint) if self.joint else {}),
        }
        blocks = pl.DataFrame(map(asdict, self.blocks))
        return Display(f"Diagnostics of a fit to {data.subjects:,} subjects", facts, blocks, list(data.notices()))


def diagnose(model: FittedModel) -> Diagnostics:
    own: dict[str, Any] = {"blocks": (), "joint": None} | model.fitted.diagnostics()
    if (cycle := model.cycle) is None:
        return Diagnostics(data=model.data, shock=model.shock.sizes() if model.shock else (), **own)
    factors = (
        CycleShock.of(cycle.relative_paths(cycle.calendar.last, model.spec.horizon), model.data).factors().tolist()
    )
    sizes = tuple(ShockSize(at, len(cycle.observed[0]), each) for at, each in enumerate(factors, 1))
    return Diagnostics(data=model.data, shock=sizes, cycle=cycle_history(cycle, model.spec), **own)
