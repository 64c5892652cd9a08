"""The kernel estimator's likelihood: a density smoothed from simulated subjects."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from riskcast.data.outcomes import ACTIVE
from riskcast.errors import InputError
from riskcast.methods.joint.probes import Probes, probes_of
from riskcast.methods.joint.simulation.events import World, lines, live, walks
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.training import Training
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats2, Kernel

MOST_PAIRS = 2 * 10**8
MOST_VALUES = 5 * 10**7
_OUT_OF_REACH = 40.0


@dataclass(frozen=True)
class KernelLikelihood:
    """Eq. 2.7, or eq. 2.11 if there are visits. Simulated subjects borrow their constants and series from real ones."""

    structure: Structure
    probes: list[Probes]
    bandwidth: float
    time_bandwidth: float
    constants: Floats
    external: Floats
    """Series by steps by simulated subjects."""
    start_count: Ints
    normals: dict[int, Floats]
    thresholds: Floats
    waits: Floats

    @classmethod
    def of(cls, training: Training, size: int, bandwidth: float, seed: int) -> Self:
        structure, timelines, watch = training.structure, training.sample.timelines, training.watch
        steps, probes = math.ceil(watch.stop.max()) * structure.steps_per_period, probes_of(training)
        stepwise = len(structure.rates) + len(structure.place["markov"]) + len(structure.place["external"])
        if size * sum(len(each.points) for each in probes) > MOST_PAIRS or size * steps * stepwise > MOST_VALUES:
            detail = 'The data are too large for the kernel estimator. Use "estimator": "conditional".'
            raise InputError("too_large", detail)
        random, donor = np.random.default_rng(seed), np.resize(np.argsort(training.rank), size)
        # Sorting on subject + time finds each donor's node at each step.
        stretch = timelines.time.max() + 1
        time = np.minimum((np.arange(steps + 1) + 1e-6) / structure.steps_per_period / structure.span, stretch - 1)
        node = np.searchsorted(timelines.subject * stretch + timelines.time, donor * stretch + time[:, None], "right")
        rows = {"linear_mixed": 3, "markov": steps + 1}
        return cls(
            structure=structure,
            probes=probes,
            bandwidth=bandwidth,
            time_bandwidth=bandwidth * max(float(watch.stop.std()), 1 / structure.steps_per_period),
            constants=timelines.constants[donor],
            external=timelines.external.T[:, np.maximum(node - 1, timelines.first[donor])],
            start_count=(timelines.start_count * (watch.start == 0))[donor],
            normals={at: random.normal(size=(rows[structure.inputs[at].role], size)) for at in structure.own},
            thresholds=random.exponential(size=(size, structure.causes)),
            waits=random.exponential(size=(size, steps + 1)),
        )

    def __call__(self, parameters: Floats) -> float:
        cloud = self._simulate(np.clip(parameters, -30, 30))
        ends, total = np.sort(cloud.end), 0.0
        for probes in self.probes:
            if probes.cause == ACTIVE:
                chosen = np.flatnonzero(cloud.end > probes.until)
                points, time, weights = probes.points, np.full(len(chosen), probes.until), np.ones(len(chosen))
                values = cloud.at(chosen, time)
            else:
                inside = (cloud.end > probes.since) & (cloud.end <= probes.until)
                chosen = np.flatnonzero(inside & (cloud.cause == probes.cause))
                time, unit = cloud.end[chosen], self.bandwidth / self.time_bandwidth
                # Smoothing must not spill a subject's weight outside the stretch in which it closed.
                mass = ndtr((probes.until - time) / self.time_bandwidth) - ndtr(
                    (probes.since - time) / self.time_bandwidth
                )
                points, weights = np.column_stack([probes.points, probes.time * unit]), 1 / mass
                values = np.vstack([cloud.at(chosen, time), time * unit])
            at_risk = np.maximum(len(ends) - np.searchsorted(ends, probes.entry, side="right"), 1)
            sums = kernel_sums(points / self.bandwidth, values / self.bandwidth, weights)
            seen = (~np.isnan(points)).sum(axis=1)
            # One more subject, spread as widely as the data, so that a stray value cannot rule the fit.
            density = sums / (self.bandwidth * math.sqrt(math.tau)) ** seen + (math.tau * math.e) ** (-seen / 2)
            total += probes.weight @ np.log(density / (at_risk + 1))
        return float(total)

    def _simulate(self, parameters: Floats) -> "_Cloud":
        structure, (size, points) = self.structure, self.waits.shape
        place, per_period, effects = structure.place, structure.steps_per_period, parameters[structure.effects].T
        level, slope, noise = np.zeros((3, len(structure.inputs), size))
        level[place["constant"]] = self.constants.T
        stepwise = dict(zip(place["external"], self.external, strict=True))
        for at, own in structure.own.items():
            values, normals = parameters[own], self.normals[at]
            if structure.inputs[at].role == "markov":
                reversion = np.exp(values[2]) / structure.span / per_period
                stepwise[at] = values[0] + np.exp(values[1]) * walks(reversion, normals)
            else:
                level[at], rise = lines(values[:2], np.exp(values[2:4]), math.tanh(values[4]), normals)
                slope[at], noise[at] = (
                    rise / structure.span,
                    structure.inputs[at].noise * np.exp(values[5]) * normals[2],
                )

        period = np.arange(points - 1) // per_period
        pieces = [np.searchsorted(rate.starts, period, side="right") - 1 for rate in structure.rates]
        log_rates = parameters[np.column_stack(pieces) + structure.first_piece[:-1]][None] - math.log(per_period)
        for at, path in stepwise.items():
            log_rates = log_rates + np.multiply.outer(path[:-1].T, effects[at])
        count_term = structure.count_term(int(self.start_count.max()) + points)
        by_count = np.outer(count_term, effects[place["count"]].sum(axis=0))
        world = World(
            log_rates,
            level.T @ effects,
            slope.T @ effects / per_period,
            by_count,
            self.start_count,
        )
        end, cause, counts = live(world, self.thresholds, self.waits, structure.exact_time)
        end = end / per_period if structure.exact_time else np.ceil(end / per_period)
        return _Cloud(structure, end, cause, level + noise, slope, stepwise, counts, count_term)


@dataclass(frozen=True)
class _Cloud:
    """The simulated subjects. Time is in periods."""

    structure: Structure
    end: Floats
    cause: Ints
    level: Floats
    slope: Floats
    stepwise: dict[int, Floats]
    counts: Ints
    count_term: Floats

    def at(self, chosen: Ints, time: Floats) -> Floats:
        """Inputs by the chosen subjects."""
        values = self.level[:, chosen] + self.slope[:, chosen] * time
        step = (time * self.structure.steps_per_period + 1e-9).astype(np.int64)
        for at, path in self.stepwise.items():
            values[at] = path[step, chosen]
        values[self.structure.place["count"]] = self.count_term[self.counts[chosen, step]]
        return values


def kernel_sums(points: Floats, cloud: Floats, weights: Floats) -> Floats:
    """For each point, Σ weight × exp(−distance² / 2) over the cloud's columns. A NaN coordinate is left out."""
    smooth(points, cloud, weights, np.empty(len(weights)), sums := np.zeros(len(points)))
    return sums


@Kernel
def smooth(points: Floats2, cloud: Floats2, weights: Floats1, distance: Floats1, sums: Floats1) -> None:
    for point in range(len(points)):
        for other in range(len(weights)):
            distance[other] = 0.0
        for axis in range(points.shape[1]):
            value = points[point, axis]
            for other in range(0 if np.isnan(value) else len(weights)):
                distance[other] += (cloud[axis, other] - value) ** 2
        for other in range(len(weights)):
            if distance[other] < _OUT_OF_REACH:
                sums[point] += weights[other] * math.exp(-distance[other] / 2)
