"""A synthetic book in which late payments are counted only when a loan closes. It describes no real lender."""

import math
from typing import Any

import polars as pl

from riskcast.methods.joint.simulation.design import Design
from riskcast.methods.joint.simulation.histories import simulate

_DESIGN = Design.model_validate(
    {
        "periods": 24,
        "event": {"name": "default", "rate": 0.02, "effects": {"debt": 0.3, "house_price": -2, "late_payments": 0.6}},
        "exits": [{"name": "payoff", "rate": 0.005, "effects": {"house_price": 1.5, "late_payments": -0.3}}],
        "covariates": [
            {"name": "debt", "process": "constant"},
            {
                "name": "house_price",
                "process": "external",
                "values": [round(1 + 0.2 * math.sin(month / 9), 3) for month in range(84)],
            },
            {
                "name": "late_payments",
                "process": "count",
                "observed": "at_end",
                "rate": 0.06,
                "effects": {"debt": 0.4, "late_payments": 0.15},
            },
        ],
    }
)


def late_payments(loans: int = 3000, *, seed: int = 0) -> pl.DataFrame:
    """Monthly rows over two years. `late_payments` is blank on all but each loan's last row."""
    return simulate(_DESIGN, loans, seed=seed).with_columns(pl.col("debt").round(3))


def late_payments_spec() -> dict[str, Any]:
    """A joint model of default within twelve months."""
    return _DESIGN.spec() | {"dataset": "late_payments", "horizon": 12, "options": {}}
