"""The Mayo Clinic trial in primary biliary cirrhosis. Credit and licence: pbcseq.NOTICE.txt."""

from importlib.resources import files
from typing import Any

import polars as pl


def pbc() -> pl.DataFrame:
    """Real data: 1,945 visits of 312 patients. `status` is 0 alive, 1 transplant or 2 dead at day `futime`."""
    return pl.read_csv(files(__package__).joinpath("pbcseq.csv").read_bytes(), infer_schema_length=None)


def pbc_spec() -> dict[str, Any]:
    """Death within two years, in half-years, from the five variables of the Mayo risk score."""
    return {
        "method": "forward_intensity",
        "dataset": "pbc",
        "data": {"subject": "id", "time": "day", "end_time": "futime", "status": "status", "active_codes": ["0"]},
        "event": {"name": "death", "codes": ["2"]},
        "exits": [{"name": "transplant", "codes": ["1"]}],
        "period": 182.625,
        "horizon": 4,
        "covariates": [
            {"column": "age"},
            {"column": "edema"},
            {"name": "log_bili", "column": "bili", "transform": "log"},
            {"column": "albumin"},
            {"name": "log_protime", "column": "protime", "transform": "log"},
        ],
    }
