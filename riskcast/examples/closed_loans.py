"""A synthetic book in which late payments are counted only when a loan closes. It describes no real lender."""

import math

import polars as pl
from pydantic import JsonValue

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
    """Simulate loans whose late payments are counted only when they close, as an example for the joint model.

    Parameters
    ----------
    loans : int, default 3000
        The number of loans.
    seed : int, default 0
        The random seed. The same seed gives the same loans.

    Returns
    -------
    polars.DataFrame
        Monthly rows for up to two years of each loan, with a constant `debt` and a shared `house_price` index.
        `late_payments` is blank on all but each loan's last row.

    Examples
    --------
    >>> rows = examples.late_payments(100)
    >>> rows["id"].n_unique(), rows["late_payments"].count()
    (100, 100)
    """
    return simulate(_DESIGN, loans, seed=seed).with_columns(pl.col("debt").round(3))


def late_payments_spec() -> dict[str, JsonValue]:
    """Give a spec for `late_payments`: a joint model of default within twelve months.

    Returns
    -------
    dict
        A new copy of the spec, in which `late_payments` is a count process that is observed at the end.

    Examples
    --------
    >>> spec = examples.late_payments_spec()
    >>> spec["method"], spec["horizon"]
    ('joint', 12)
    """
    return _DESIGN.spec() | {"dataset": "late_payments", "horizon": 12, "options": {}}
