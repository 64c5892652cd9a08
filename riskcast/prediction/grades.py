"""Each subject's place on a lender's master scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.errors import counted
from riskcast.io.display import Display, Displayed
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.grades import MasterScale


def grade_places(scale: MasterScale, pd: Floats) -> Ints:
    """Counted from 0, the best. A PD that equals a grade's `up_to` is in that grade."""
    return np.searchsorted([grade.up_to for grade in scale.grades[:-1]], pd, side="left")


@dataclass(frozen=True, repr=False)
class Grades(Displayed):
    """Each subject's grade on the model's master scale.

    Attributes
    ----------
    horizon : int
        Of the PD that is graded, whichever horizons were requested.
    names : list of str, of length n_subjects
        The grades.
    ranks : ndarray of shape (n_subjects,)
        Their places on the scale. The best is 1.
    pd : ndarray of shape (n_subjects,)
        The probability of the event that was graded. A `maturity` does not cut it short.

    Examples
    --------
    >>> scale = {"grades": [{"name": "low", "up_to": 0.1}, {"name": "high", "up_to": 1}]}
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec() | {"master_scale": scale})
    >>> model.score(examples.pbc(), landmark=0).grades.names[:2]
    ['high', 'low']
    """

    horizon: int
    names: list[str]
    ranks: Ints
    pd: Floats

    @classmethod
    def of(cls, scale: MasterScale, horizon: int, pd: Floats) -> Self:
        places = grade_places(scale, pd)
        return cls(horizon, [scale.grades[at].name for at in places.tolist()], places + 1, pd)

    def _display(self) -> Display:
        each = pl.DataFrame({"rank": self.ranks, "grade": self.names, "pd": self.pd})
        table = each.group_by("rank", "grade").agg(subjects=pl.len(), mean_pd=pl.col("pd").mean()).sort("rank")
        return Display(f"Grades of {counted(len(self.names), 'subject')} at horizon {self.horizon}", table=table)
