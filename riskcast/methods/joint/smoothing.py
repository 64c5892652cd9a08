"""The kernel estimator's likelihood: a kernel density estimate from simulated subjects."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from riskcast.data.statuses import ACTIVE
from riskcast.errors import InputError
from riskcast.methods.joint.kernel_factors import KernelFactor, kernel_factors
from riskcast.methods.joint.simulation.events import LogHazards, linear_paths, markov_paths, simulate_outcomes
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.training import TrainingData
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats2, Kernel

MOST_PAIRS = 2 * 10**8
MOST_VALUES = 5 * 10**7
_KERNEL_CUTOFF = 40.0


@dataclass(frozen=True)
class KernelLikelihood:
    """The paper's eq. 2.7, or eq. 2.11 if there are visits.

    Each simulated subject takes its constants and external covariates from a real one, its donor. The random numbers
    are drawn once, and are used again for every set of parameters.
    """

    structure: Structure
    factors: list[KernelFactor]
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
    def of(cls, training: TrainingData, size: int, bandwidth: float, seed: int) -> Self:
        structure = training.structure
        timelines = training.sample.timelines
        at_risk = training.at_risk
        steps = math.ceil(at_risk.stop.max()) * structure.steps_per_period
        factors = kernel_factors(training)
        stepwise = len(structure.rates) + len(structure.by_role["markov"]) + len(structure.by_role["external"])
        if size * sum(len(each.points) for each in factors) > MOST_PAIRS or size * steps * stepwise > MOST_VALUES:
            detail = 'The data are too large for the kernel estimator. Use "estimator": "conditional".'
            raise InputError("too_large", detail)
        random = np.random.default_rng(seed)
        donor = np.resize(np.argsort(training.rank), size)
        # Sorting on subject × stride + time finds each donor's grid point at each step.
        stride = timelines.time.max() + 1
        time = np.minimum((np.arange(steps + 1) + 1e-6) / structure.steps_per_period / structure.span, stride - 1)
        point = np.searchsorted(timelines.subject * stride + timelines.time, donor * stride + time[:, None], "right")
        rows = {"linear_mixed": 3, "markov": steps + 1}
        return cls(
            structure=structure,
            factors=factors,
            bandwidth=bandwidth,
            time_bandwidth=bandwidth * max(float(at_risk.stop.std()), 1 / structure.steps_per_period),
            constants=timelines.constants[donor],
            external=timelines.external.T[:, np.maximum(point - 1, timelines.first[donor])],
            start_count=np.where(at_risk.start == 0, timelines.start_count, 0)[donor],
            normals={
                at: random.normal(size=(rows[structure.inputs[at].role], size)) for at in structure.path_parameters
            },
            thresholds=random.exponential(size=(size, structure.causes)),
            waits=random.exponential(size=(size, steps + 1)),
        )

    def __call__(self, parameters: Floats) -> float:
        simulated = self._simulate(np.clip(parameters, -30, 30))
        ends, total = np.sort(simulated.end), 0.0
        for factor in self.factors:
            if factor.cause == ACTIVE:
                chosen = np.flatnonzero(simulated.end > factor.until)
                points = factor.points
                time = np.full(len(chosen), factor.until)
                weights = np.ones(len(chosen))
                values = simulated.at(chosen, time)
            else:
                inside = (simulated.end > factor.since) & (simulated.end <= factor.until)
                chosen = np.flatnonzero(inside & (simulated.cause == factor.cause))
                time = simulated.end[chosen]
                unit = self.bandwidth / self.time_bandwidth
                # Smoothing must not spill a subject's weight outside the window in which its outcome fell.
                mass = ndtr((factor.until - time) / self.time_bandwidth) - ndtr(
                    (factor.since - time) / self.time_bandwidth
                )
                points = np.column_stack([factor.points, factor.time * unit])
                weights = 1 / mass
                values = np.vstack([simulated.at(chosen, time), time * unit])
            risk_set = np.maximum(len(ends) - np.searchsorted(ends, factor.entry, side="right"), 1)
            sums = kernel_sums(points / self.bandwidth, values / self.bandwidth, weights)
            seen = (~np.isnan(points)).sum(axis=1)
            # Add one subject, spread as widely as the data, so that an outlier cannot dominate the fit.
            density = sums / (self.bandwidth * math.sqrt(math.tau)) ** seen + (math.tau * math.e) ** (-seen / 2)
            total += factor.weight @ np.log(density / (risk_set + 1))
        return float(total)

    def _simulate(self, parameters: Floats) -> "_SimulatedSubjects":
        structure = self.structure
        size, points = self.waits.shape
        by_role = structure.by_role
        per_period = structure.steps_per_period
        effects = parameters[structure.effects].T
        level, slope, noise = np.zeros((3, len(structure.inputs), size))
        level[by_role["constant"]] = self.constants.T
        stepwise = dict(zip(by_role["external"], self.external, strict=True))
        for at, positions in structure.path_parameters.items():
            values, normals = parameters[positions], self.normals[at]
            if structure.inputs[at].role == "markov":
                reversion = np.exp(values[2]) / structure.span / per_period
                stepwise[at] = values[0] + np.exp(values[1]) * markov_paths(reversion, normals)
            else:
                level[at], rise = linear_paths(values[:2], np.exp(values[2:4]), math.tanh(values[4]), normals)
                slope[at] = rise / structure.span
                if structure.inputs[at].noise:
                    noise[at] = np.exp(values[5]) * normals[2]

        period = np.arange(points - 1) // per_period
        pieces = [np.searchsorted(rate.starts, period, side="right") - 1 for rate in structure.rates]
        log_rates = parameters[np.column_stack(pieces) + structure.first_piece[:-1]][None] - math.log(per_period)
        for at, path in stepwise.items():
            log_rates = log_rates + np.multiply.outer(path[:-1].T, effects[at])
        count_term = structure.count_term(int(self.start_count.max()) + points)
        by_count = np.outer(count_term, effects[by_role["count"]].sum(axis=0))
        log_hazards = LogHazards(
            log_rates, level.T @ effects, slope.T @ effects / per_period, by_count, self.start_count
        )
        end, cause, counts = simulate_outcomes(log_hazards, self.thresholds, self.waits, structure.exact_time)
        end = end / per_period if structure.exact_time else np.ceil(end / per_period)
        return _SimulatedSubjects(structure, end, cause, level + noise, slope, stepwise, counts, count_term)


@dataclass(frozen=True)
class _SimulatedSubjects:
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
        """The covariates at the given times, as terms by chosen subjects."""
        values = self.level[:, chosen] + self.slope[:, chosen] * time
        step = (time * self.structure.steps_per_period + 1e-9).astype(np.int64)
        for at, path in self.stepwise.items():
            values[at] = path[step, chosen]
        values[self.structure.by_role["count"]] = self.count_term[self.counts[chosen, step]]
        return values


def kernel_sums(points: Floats, simulated: Floats, weights: Floats) -> Floats:
    """For each point, Σ weight × exp(−distance² / 2) over the columns of `simulated`. A NaN coordinate is left out."""
    sums = np.zeros(len(points))
    smooth(points, simulated, weights, np.empty(len(weights)), sums)
    return sums


@Kernel
def smooth(points: Floats2, simulated: Floats2, weights: Floats1, distance: Floats1, sums: Floats1) -> None:
    for point in range(len(points)):
        for other in range(len(weights)):
            distance[other] = 0.0
        for axis in range(points.shape[1]):
            value = points[point, axis]
            if np.isnan(value):
                continue
            for other in range(len(weights)):
                distance[other] += (simulated[axis, other] - value) ** 2
        for other in range(len(weights)):
            if distance[other] < _KERNEL_CUTOFF:
                sums[point] += weights[other] * math.exp(-distance[other] / 2)
