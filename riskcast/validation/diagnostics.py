"""What `Model.diagnostics` returns."""

from dataclasses import asdict, dataclass

import polars as pl

from riskcast.data.summary import DataSummary
from riskcast.io.display import Display, Displayed
from riskcast.methods.forward.predictor import Block
from riskcast.methods.joint.estimate import JointFit
from riskcast.prediction.portfolio.shock import ShockSize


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
        The size of the common shock at each horizon; empty if there is none.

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
    """By horizon; empty if there is no common shock."""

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
