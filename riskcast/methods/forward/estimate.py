"""What a forward-intensity fit gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from riskcast.methods.forward.basis import Basis
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec import INTERCEPT, Spec


@dataclass(frozen=True)
class Block:
    """Steps of one cause that share coefficients."""

    cause: str
    first_step: int
    last_step: int
    outcomes: int
    """Subjects whose outcome informs the block."""
    iterations: int
    padded: bool
    """Whether half an outcome or half a survivor was added to keep the intercept finite."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ForwardEstimate:
    spec: Spec
    basis: Basis
    blocks: tuple[Block, ...]
    parameters: Floats
    """Blocks by whitened terms, the intercept first."""
    covariance: Floats

    @property
    def mean(self) -> Floats:
        """Of the terms in the fit."""
        return self.basis.mean

    def contrasts(self, values: Floats, reference: Floats, step: int) -> tuple[Floats, Floats]:
        """Each cause's log rate at these terms, less that at the reference, and its standard error: causes by points.
        `values` and `reference` are terms by points."""
        blocks, (count, terms) = self.block_at(step + 1)[:, step], self.parameters.shape
        change = self.basis.design(values) - self.basis.design(reference)
        own = self.covariance.reshape(count, terms, count, terms)[blocks, :, blocks]
        return self.parameters[blocks] @ change, np.sqrt(np.maximum(((own @ change) * change).sum(axis=1), 0))

    def by_block(self, values: Floats) -> Iterator[tuple[int, int, Floats]]:
        """Each block's cause, the step at which it is counted, and its log rates at these terms."""
        log_rates = self.parameters @ self.basis.design(values)
        return zip(self.block_cause.tolist(), self.first_steps.tolist(), log_rates, strict=True)

    def coefficients(self, terms: list[str]) -> pl.DataFrame:
        """In the user's units, with a row for every step, shared or not."""
        change, (blocks, size) = self.basis.to_user_units(), self.parameters.shape
        own = self.covariance.reshape(blocks, size, blocks, size)[range(blocks), :, range(blocks)]
        errors = np.sqrt(np.maximum(np.vecdot(change @ own, change), 0))
        block_at = self.block_at(self.spec.horizon)
        return coefficient_frame(self.spec, terms, (self.parameters @ change.T)[block_at], errors[block_at])

    def covariance_given_cycle(self, outcomes: Floats) -> Floats:
        """The covariance for predictions that take their level from the cycle. `outcomes` is by block.

        The intercepts' errors are mostly doubt about where the cycle's average lies, which the cycle's own state
        makes up for. So only the errors of the slopes count, about the terms at which each block is best known, and
        the error that so many outcomes would leave with no cycle at all.
        """
        blocks, terms = self.parameters.shape
        own = self.covariance.reshape(blocks, terms, blocks, terms)[range(blocks), :, range(blocks)]
        projection = np.tile(np.eye(terms), (blocks, 1, 1))
        projection[:, 0, 0] = 0
        projection[:, 0, 1:] = np.matvec(np.linalg.pinv(own[:, 1:, 1:], 1e-10, hermitian=True), own[:, 1:, 0])
        projected = self.covariance
        for _ in ("left", "right"):
            projected = (projection @ projected.reshape(blocks, terms, -1)).reshape(self.covariance.shape).T.copy()
        error = 1 / np.sqrt(np.maximum(outcomes, 0.5))
        projected[::terms, ::terms] += np.outer(error, error) * (self.block_cause[:, None] == self.block_cause)
        return projected

    def block_at(self, horizon: int) -> Ints:
        """Causes by steps. Past the fitted horizon the last step repeats."""
        return self._fitted_block_at[:, np.minimum(np.arange(horizon), self.spec.horizon - 1)]

    @cached_property
    def _fitted_block_at(self) -> Ints:
        lengths = [block.last_step - block.first_step + 1 for block in self.blocks]
        return np.repeat(np.arange(len(lengths)), lengths).reshape(-1, self.spec.horizon)

    @cached_property
    def first_steps(self) -> Ints:
        """By block, like the next."""
        return np.array([block.first_step for block in self.blocks])

    @cached_property
    def block_cause(self) -> Ints:
        return np.asarray((self.first_steps == 0).cumsum() - 1)


def coefficient_frame(spec: Spec, terms: list[str], estimates: Floats, errors: Floats) -> pl.DataFrame:
    """The arrays are causes by steps by terms, the intercept first."""
    cause, step, term = np.indices(estimates.shape).reshape(3, -1)
    return pl.DataFrame(
        {
            "cause": pl.Series([each.name for each in spec.causes]).gather(cause),
            "step": step,
            "term": pl.Series([INTERCEPT, *terms]).gather(term),
            "estimate": estimates.ravel(),
            "std_error": errors.ravel(),
        }
    )
