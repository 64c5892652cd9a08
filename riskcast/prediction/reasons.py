"""What each covariate adds to a subject's risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.errors import counted
from riskcast.io.display import Display, Displayed
from riskcast.numerics.arrays import Floats
from riskcast.prediction.adverse import AdverseRanking, PrincipalReason
from riskcast.prediction.portfolio.holdings import as_hazard


@dataclass(frozen=True, repr=False)
class Reasons(Displayed):
    """What each covariate adds to each subject's risk, compared with a reference subject.

    Attributes
    ----------
    horizon : int
        The horizon that is explained: the longest requested.
    covariates : list of str, of length n_covariates
        Their names, in the spec's order.
    contributions : ndarray of shape (n_subjects, n_covariates)
        A subject's add up to its log(−log(1 − F)), less that of its reference. A positive one raises the risk.
    reference : str
        The reference subject, in a sentence.
    reference_probability : ndarray of shape (n_subjects,)
        The F of each subject's reference.
    adverse : list of lists of PrincipalReason, of length n_subjects
        Up to four reasons that raise each subject's risk, the largest first. Each has the lender's `code` and `text`,
        its `covariate` and `contribution`, and whether the value was `missing`.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> reasons = model.score(examples.pbc(), landmark=0, include=["reasons"]).reasons
    >>> reasons.covariates[reasons.contributions[0].argmax()]
    'log_bili'
    >>> reasons.adverse[0][0].code
    'log_bili'
    """

    horizon: int
    covariates: list[str]
    contributions: Floats
    reference: str
    reference_probability: Floats
    adverse: list[list[PrincipalReason]]

    def _display(self) -> Display:
        sizes = np.abs(self.contributions).mean(axis=0)
        table = pl.DataFrame(
            {"covariate": self.covariates, "mean": self.contributions.mean(axis=0), "mean_absolute": sizes}
        )
        headline = f"Reasons for {counted(len(self.contributions), 'subject')} at horizon {self.horizon}"
        return Display(headline, {"reference": self.reference}, table.sort("mean_absolute", descending=True))


def find_reasons(
    covariates: list[str],
    probabilities: Callable[[Sequence[str]], Floats],
    ranking: AdverseRanking,
    reference: str,
    horizon: int,
) -> list[Reasons]:
    """`probabilities` gives F with the named covariates the subject's own, and the rest the reference's. It has a row
    of subjects for each answer that is wanted, such as under each scenario.

    Covariates are switched one at a time, in the spec's order and in reverse, and the two changes averaged.
    """

    def log_hazard(own: Sequence[str]) -> Floats:
        return np.log(as_hazard(probabilities(own)))

    forward = np.array([log_hazard(covariates[:count]) for count in range(len(covariates) + 1)])
    backward = np.array(
        [forward[-1], *(log_hazard(covariates[count:]) for count in range(1, len(covariates))), forward[0]]
    )
    contributions = (np.diff(forward, axis=0) - np.diff(backward, axis=0)[: len(covariates)]) / 2
    return [
        Reasons(horizon, covariates, own, reference, -np.expm1(-np.exp(start)), ranking.rank(own))
        for own, start in zip(np.ascontiguousarray(contributions.transpose(1, 2, 0)), forward[0], strict=True)
    ]
