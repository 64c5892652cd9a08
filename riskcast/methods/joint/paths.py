"""Draws of the covariate paths given their observations, and the chain rule from the draws to the parameters."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from riskcast.methods.joint.draws import Draws
from riskcast.methods.joint.gaussian import (
    Conditional,
    at_parameters,
    backpropagate_markov_paths,
    derivatives,
    draw_markov_paths,
    linear_conditional,
    markov_conditional,
)
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, count_within


def conditionals(structure: Structure, timelines: Timelines) -> dict[int, Conditional]:
    """The conditional distribution of each random path, keyed by its term's position."""
    given: dict[int, Conditional] = {}
    for at, summary in zip(structure.by_role["linear_mixed"], timelines.linear.swapaxes(0, 1), strict=True):
        given[at] = partial(linear_conditional, np.ascontiguousarray(summary), structure.inputs[at].noise)
    for at, seen in zip(structure.by_role["markov"], timelines.markov.T, strict=True):
        given[at] = partial(markov_conditional, timelines.first, timelines.time, np.ascontiguousarray(seen))
    return given


def has_unseen_paths(structure: Structure, timelines: Timelines) -> bool:
    """Whether any path is uncertain. If none is, all draws are the same and one is enough."""
    noisy = any(structure.inputs[at].noise for at in structure.by_role["linear_mixed"])
    return bool(
        noisy or (timelines.linear[..., 3] == 0).any() or np.isnan(timelines.markov[timelines.length > 0]).any()
    )


@dataclass(frozen=True)
class LinearPaths:
    """Draws of one linear mixed covariate. Each array of draws is subjects by draws."""

    given: Conditional
    parameters: Floats
    density: Floats
    normals: tuple[Floats, Floats]
    intercept: Floats
    slope: Floats

    @classmethod
    def draw(cls, given: Conditional, parameters: Floats, first: Floats, second: Floats) -> Self:
        density, coefficients = at_parameters(given, parameters)
        part = coefficients.T[..., None]
        intercept = part[0] + part[1] * first + part[2] * second
        slope = part[3] + part[4] * first
        return cls(given, parameters, density, (first, second), intercept, slope)

    def scores(self, d_intercept: Floats, d_slope: Floats) -> Floats:
        """Subjects by this path's parameters, given the gradients in the drawn intercepts and slopes."""
        first, second = self.normals
        parts = (d_intercept, d_intercept * first, d_intercept * second, d_slope, d_slope * first)
        density, coefficients = derivatives(self.given, self.parameters)
        return np.asarray(density + np.einsum("rs,srp->sp", [part.sum(axis=1) for part in parts], coefficients))


@dataclass(frozen=True)
class MarkovPaths:
    """Draws of one Markov covariate. Each array of draws is grid points by draws."""

    given: Conditional
    parameters: Floats
    density: Floats
    coefficients: Floats
    normals: Floats
    values: Floats

    @classmethod
    def draw(cls, given: Conditional, parameters: Floats, normals: Floats) -> Self:
        density, coefficients = at_parameters(given, parameters)
        values = np.empty(normals.shape)
        draw_markov_paths(coefficients, normals, values)
        return cls(given, parameters, density, coefficients, normals, values)

    def scores(self, d_values: Floats, timelines: Timelines) -> Floats:
        """Subjects by this path's parameters, given the gradient in the drawn values."""
        d_coefficients = np.empty(self.coefficients.shape)
        backpropagate_markov_paths(
            self.coefficients, self.normals, self.values, d_values, np.zeros(d_values.shape[1]), d_coefficients
        )
        density, coefficients = derivatives(self.given, self.parameters)
        return density + np.add.reduceat(np.einsum("nr,nrp->np", d_coefficients, coefficients), timelines.first[:-1])


@dataclass(frozen=True)
class Paths:
    """Draws of every random path, keyed by its term's position."""

    draws: int
    linear: dict[int, LinearPaths]
    markov: dict[int, MarkovPaths]

    @classmethod
    def draw(cls, structure: Structure, timelines: Timelines, parameters: Floats, draws: Draws) -> Self:
        given = conditionals(structure, timelines)
        keys = timelines.key
        linear_terms = structure.by_role["linear_mixed"]
        markov_terms = structure.by_role["markov"]
        # The first Sobol dimensions are the most even, and the observations say least about the slopes.
        linear = {
            at: LinearPaths.draw(
                given[at],
                parameters[structure.path_parameters[at]],
                *(draws.normals(keys, dimension) for dimension in (order, len(linear_terms) + order)),
            )
            for order, at in enumerate(linear_terms)
        }
        markov = {}
        for order, at in enumerate(markov_terms):
            dimensions = 2 * len(linear_terms) + count_within(timelines.sizes) * len(markov_terms) + order
            normals = draws.normals(keys[timelines.subject], dimensions)
            markov[at] = MarkovPaths.draw(given[at], parameters[structure.path_parameters[at]], normals)
        return cls(draws.count, linear, markov)

    @property
    def density(self) -> Floats | float:
        """The log density of each subject's observations."""
        return sum((each.density for each in self.linear.values()), sum(each.density for each in self.markov.values()))
