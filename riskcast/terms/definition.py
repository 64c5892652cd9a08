"""What a term's coefficient means."""

from dataclasses import dataclass

from riskcast.spec.covariates import Covariate


@dataclass(frozen=True)
class Definition:
    """Two coefficients can be compared if their terms' definitions are equal."""

    covariate: Covariate
    reference: tuple[str, ...] = ()

    def __str__(self) -> str:
        own = self.covariate
        parts = [
            own.transform,
            own.summary and f"{own.summary} over {own.window} periods",
            own.lag and f"lag {own.lag}",
            own.winsorise and "winsorised",
            own.spline and "part of a spline",
            own.of and "numbers centred",
            self.reference and f"against {', '.join(self.reference)}",
        ]
        return "; ".join(str(part) for part in parts if part)
