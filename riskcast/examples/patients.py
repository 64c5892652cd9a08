"""The Mayo Clinic trial in primary biliary cirrhosis. Credit and licence: pbcseq.NOTICE.txt."""

from importlib.resources import files

import polars as pl
from pydantic import JsonValue


def pbc() -> pl.DataFrame:
    """Load the visits of 312 patients in the Mayo Clinic trial in primary biliary cirrhosis.

    These are real data: `pbcseq` from the R package `survival`. The file pbcseq.NOTICE.txt gives credit and licence.

    Returns
    -------
    polars.DataFrame
        One row for each visit, with the patient's `id`, the `day` since enrolment, and what was measured. Every row
        repeats `futime`, the last day of follow-up, and the `status` then: 0 alive, 1 transplant or 2 dead.

    Examples
    --------
    >>> visits = examples.pbc()
    >>> visits.height, visits["id"].n_unique()
    (1945, 312)
    """
    return pl.read_csv(files(__package__).joinpath("pbcseq.csv").read_bytes(), infer_schema_length=None)


def pbc_spec() -> dict[str, JsonValue]:
    """Give a spec for `pbc`: death within two years, from the five variables of the Mayo risk score.

    Returns
    -------
    dict
        A new copy of a forward-intensity spec, in periods of half a year, with transplant as a competing risk.

    Examples
    --------
    >>> [covariate["column"] for covariate in examples.pbc_spec()["covariates"]]
    ['age', 'edema', 'bili', 'albumin', 'protime']
    """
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
