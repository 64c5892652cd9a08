"""A lender's master scale, and its own wording for adverse reasons."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from riskcast.spec.covariates import Code
from riskcast.spec.schema import WHOLE, Strict


class Grade(Strict):
    name: Annotated[Code, Field(min_length=1)]
    up_to: Annotated[StrictFloat, Field(gt=0, le=1)]
    """The highest PD in the grade, as a share."""


class MasterScale(Strict):
    grades: tuple[Grade, ...] = Field(min_length=2, max_length=50)
    """From the best to the worst, whose `up_to` is 1."""
    horizon: Annotated[StrictInt, Field(ge=1), WHOLE] | None = None
    """Of the PD that is graded, in periods. By default a year for dates, if the model reaches so far, and otherwise
    the model's horizon."""

    @model_validator(mode="after")
    def _check_grades(self) -> Self:
        if any(better.up_to >= worse.up_to for better, worse in pairwise(self.grades)) or self.grades[-1].up_to != 1:
            raise ValueError("each grade's `up_to` must be above the one before it, and the last must be 1")
        if len({grade.name for grade in self.grades}) < len(self.grades):
            raise ValueError("two grades have one `name`; rename one")
        return self
