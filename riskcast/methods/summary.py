"""Any method's coefficients as hazard ratios, with limits and tests."""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri


def with_limits(coefficients: pl.DataFrame) -> pl.DataFrame:
    """With 95% Wald limits, unless the method has limits of its own."""
    if "lower" in coefficients:
        return coefficients
    estimate, margin = pl.col("estimate"), ndtri(0.975) * pl.col("std_error")
    return coefficients.with_columns(lower=estimate - margin, upper=estimate + margin, selected=True)


def summarise(coefficients: pl.DataFrame) -> pl.DataFrame:
    """A ratio that is beyond any float, as that of a term in tiny units may be, is null."""
    z = (coefficients["estimate"] / coefficients["std_error"]).to_numpy()
    ratios = {"hazard_ratio": pl.col("estimate").exp(), "lower": pl.col("lower").exp(), "upper": pl.col("upper").exp()}
    return with_limits(coefficients).select(
        "cause",
        "step",
        "term",
        "estimate",
        "std_error",
        **{name: pl.when(ratio.is_finite()).then(ratio) for name, ratio in ratios.items()},
        p_value=pl.Series(2 * ndtr(-np.abs(z)), dtype=pl.Float64, nan_to_null=True),
    )
