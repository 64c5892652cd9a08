"""Whole paths drawn given the sightings, and the way back from a gradient in them to their parameters."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from riskcast.methods.joint.draws import Draws
from riskcast.methods.joint.gaussian import (
    Conditional,
    at_parameters,
    derivatives,
    line_given,
    walk,
    walk_back,
    walk_given,
)
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, count_within


def conditionals(structure: Structure, timelines: Timelines) -> dict[int, Conditional]:
    """By input, for those that are random paths."""
    given: dict[int, Conditional] = {}
    for at, summary in zip(structure.place["linear_mixed"], timelines.lines.swapaxes(0, 1), strict=True):
        given[at] = partial(line_given, np.ascontiguousarray(summary), structure.inputs[at].noise)
    for at, seen in zip(structure.place["markov"], timelines.walks.T, strict=True):
        given[at] = partial(walk_given, timelines.first, timelines.time, np.ascontiguousarray(seen))
    return given


def has_unseen_paths(structure: Structure, timelines: Timelines) -> bool:
    """If not, every draw is the same, and one will do."""
    noisy = any(structure.inputs[at].noise for at in structure.place["linear_mixed"])
    return bool(noisy or (timelines.lines[..., 3] == 0).any() or np.isnan(timelines.walks[timelines.length > 0]).any())


@dataclass(frozen=True)
class Lines:
    """Each array of draws is subjects by draws."""

    given: Conditional
    parameters: Floats
    density: Floats
    normals: tuple[Floats, Floats]
    intercept: Floats
    slope: Floats

    @classmethod
    def draw(cls, given: Conditional, parameters: Floats, first: Floats, second: Floats) -> Self:
        density, recipe = at_parameters(given, parameters)
        part = recipe.T[..., None]
        intercept, slope = part[0] + part[1] * first + part[2] * second, part[3] + part[4] * first
        return cls(given, parameters, density, (first, second), intercept, slope)

    def scores(self, d_intercept: Floats, d_slope: Floats) -> Floats:
        first, second = self.normals
        parts = (d_intercept, d_intercept * first, d_intercept * second, d_slope, d_slope * first)
        density, recipe = derivatives(self.given, self.parameters)
        return np.asarray(density + np.einsum("rs,srp->sp", [part.sum(axis=1) for part in parts], recipe))


@dataclass(frozen=True)
class Walks:
    """Each array of draws is nodes by draws."""

    given: Conditional
    parameters: Floats
    density: Floats
    recipe: Floats
    normals: Floats
    values: Floats

    @classmethod
    def draw(cls, given: Conditional, parameters: Floats, normals: Floats) -> Self:
        density, recipe = at_parameters(given, parameters)
        walk(recipe, normals, values := np.empty(normals.shape))
        return cls(given, parameters, density, recipe, normals, values)

    def scores(self, d_values: Floats, timelines: Timelines) -> Floats:
        d_recipe = np.empty(self.recipe.shape)
        walk_back(self.recipe, self.normals, self.values, d_values, np.zeros(d_values.shape[1]), d_recipe)
        density, recipe = derivatives(self.given, self.parameters)
        return density + np.add.reduceat(np.einsum("nr,nrp->np", d_recipe, recipe), timelines.first[:-1])


@dataclass(frozen=True)
class Paths:
    """By input."""

    draws: int
    lines: dict[int, Lines]
    walks: dict[int, Walks]

    @classmethod
    def draw(cls, structure: Structure, timelines: Timelines, parameters: Floats, draws: Draws) -> Self:
        given, keys = conditionals(structure, timelines), timelines.key
        straight, wandering = structure.place["linear_mixed"], structure.place["markov"]
        # The first Sobol dimensions are the most even, and slopes are the least pinned down by sightings.
        lines = {
            at: Lines.draw(
                given[at],
                parameters[structure.own[at]],
                *(draws.normals(keys, dimension) for dimension in (order, len(straight) + order)),
            )
            for order, at in enumerate(straight)
        }
        walks = {}
        for order, at in enumerate(wandering):
            dimensions = 2 * len(straight) + count_within(timelines.nodes) * len(wandering) + order
            normals = draws.normals(keys[timelines.subject], dimensions)
            walks[at] = Walks.draw(given[at], parameters[structure.own[at]], normals)
        return cls(draws.count, lines, walks)

    @property
    def density(self) -> Floats | float:
        """By subject: the log density of its sightings."""
        return sum((each.density for each in self.lines.values()), sum(each.density for each in self.walks.values()))
