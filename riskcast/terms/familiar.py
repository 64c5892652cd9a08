"""What a fit's numbers looked like, so that a score can tell routine novelty from a wrong code or unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.spec.covariates import Covariate

# Any book soon has a value a little past the fit's extremes. So far past them, as a share of the range, is routine.
MARGIN = 0.25
FEWEST_IN_A_BATCH = 5
_SAMPLE = 20_000
# In powers of ten: how far every quartile must have moved, and by how much their moves may differ.
_LEAST_SHIFT, _MOST_DISAGREEMENT = 1.6, 0.6
# In interquartile ranges of the logarithms: how far from the median the most extreme segment may lie.
_FURTHEST_SEGMENT = 2.5

Scale = Callable[[Floats], Floats]
_SCALES: dict[str | None, tuple[Scale, Scale]] = {"log": (np.log, np.exp), "log1p": (np.log1p, np.expm1)}


@dataclass(frozen=True)
class Familiar:
    """Its fields are part of the stored format."""

    least: float
    """As the term holds its values, so after any transform. So too `greatest`."""
    greatest: float
    quartiles: tuple[float, ...] = ()
    """Of the sizes of the values other than 0, from the least to the greatest, in the data's units if it has any."""
    percentages: bool = False
    """Whether any cell had a % sign."""

    @classmethod
    def of(cls, covariate: Covariate, known: Floats, low: float, high: float) -> Self:
        """`known` runs from `low` to `high`."""
        sample = known[:: 1 + len(known) // _SAMPLE]
        first, last = np.quantile(sample, [0.01, 0.99]).tolist()
        # The longer a tail, the further its next record may lie.
        least = low - max(MARGIN * (high - low), 2 * (first - low))
        greatest = high + max(MARGIN * (high - low), 2 * (high - last))
        if covariate.kind != "number" or covariate.summary == "trend":
            # The warning of extrapolation speaks for old subjects.
            return cls(least, 1e300 if covariate.kind == "time_since_origin" else greatest)
        to_term, to_units = _scales(covariate)
        with np.errstate(over="ignore", divide="ignore"):
            low, first, high = to_units(np.array([low, first, high])).tolist()
            # However near, a code for "unknown", a change of sign, or a fraction among percentages is not routine.
            if low >= 0:
                least = max(least, float(to_term(np.array(low / 4 if low > first / 3 else 0.0))))
            if codes := [code - 0.5 for code in (98, 997, 9997, 99997) if code > 1.1 * high]:
                greatest = min(greatest, float(to_term(np.array(codes[0]))))
        sizes = _sizes(to_units(sample))
        has_units = len(sizes) > 0 and covariate.process != "count"
        return cls(least, greatest, tuple(_quartiles(sizes).tolist()) if has_units else ())

    def change_of_unit(self, covariate: Covariate, values: Floats) -> int:
        """The power of ten by which a whole batch differs from the fit's values, or 0.

        A segment or a drift also moves the values, but seldom so far, and not every quartile by the same factor.
        """
        if not self.quartiles:
            return 0
        sizes = _sizes(_scales(covariate)[1](values[:: 1 + len(values) // _SAMPLE]))
        # One value for every subject is an economic figure, which may well fall a hundredfold.
        if len(sizes) < FEWEST_IN_A_BATCH or (np.ptp(sizes) == 0 and self.quartiles[1] != self.quartiles[3]):
            return 0
        fitted = np.log10(self.quartiles)
        least, *shifts, greatest = (np.log10(_quartiles(sizes)) - fitted).tolist()
        moved = min(map(abs, shifts)) > _LEAST_SHIFT and max(shifts) - min(shifts) < _MOST_DISAGREEMENT
        # Where sizes span many powers of ten, the largest firms are as far off, but stay among the fit's sizes.
        is_no_segment = abs(shifts[1]) > _FURTHEST_SEGMENT * (fitted[3] - fitted[1]) or max(-least, greatest) > 0.5
        return round(shifts[1]) if moved and is_no_segment else 0


def in_units(covariate: Covariate, value: float) -> float:
    """A term's value, before its transform."""
    with np.errstate(over="ignore"):
        return float(_scales(covariate)[1](np.array(value)))


def _scales(covariate: Covariate) -> tuple[Scale, Scale]:
    """From the data's units to the term's, and back. A count is learned before its transform."""
    return _SCALES.get(None if covariate.process == "count" else covariate.transform, (np.asarray, np.asarray))


def _sizes(values: Floats) -> Floats:
    return np.compress(np.abs(values) > 0, np.abs(values))


def _quartiles(sizes: Floats) -> Floats:
    return np.sort(sizes)[np.arange(5) * (len(sizes) - 1) // 4]
