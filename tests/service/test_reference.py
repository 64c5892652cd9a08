"""The PBC trial through HTTP, against reference values.

Coefficients and errors are those of statsmodels 0.15 (GLM with the cloglog link and a log-exposure offset, clustered
by patient, no small-sample factor). The curves follow from them, and the portfolio's limits from 40,000 draws.
"""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from riskcast import examples

pytestmark = pytest.mark.slow

TERMS = ["intercept", "age", "edema", "log_bili", "albumin", "log_protime"]
# One row for each of death's four steps, then transplant's.
ESTIMATES = [
    [-10.25003, 0.04341965, 1.051082, 0.9195916, -1.060566, 2.736774],
    [-10.6152, 0.04338549, 0.8472744, 0.8987927, -0.7692389, 2.687813],
    [-8.70547, 0.04391678, 0.7137226, 0.8859515, -0.6710464, 1.84096],
    [-9.725519, 0.0440176, 0.7940111, 0.943561, -0.5086626, 2.073036],
    [-1.057313, -0.1028723, 0.3230755, 0.7634411, -1.426877, 1.86685],
    [0.9832963, -0.09072517, 0.3495505, 0.8730552, -0.9276783, 0.1658855],
    [0.4820003, -0.08526468, 0.2579878, 0.8160327, -0.5446434, -0.1339424],
    [5.992526, -0.08940334, -0.7289542, 0.8720985, -0.833989, -1.906517],
]
ERRORS = [
    [1.970944, 0.0118902, 0.2141183, 0.09364015, 0.2000413, 0.5965742],
    [2.004804, 0.01191403, 0.2319961, 0.08477561, 0.1996254, 0.6559011],
    [2.085331, 0.01146368, 0.2673821, 0.0849479, 0.2019948, 0.6798415],
    [2.050513, 0.01203837, 0.2935352, 0.09199807, 0.2260424, 0.6351581],
    [3.20991, 0.0251339, 0.5405187, 0.1855801, 0.3975365, 1.211892],
    [4.804891, 0.02277253, 0.5358184, 0.1766843, 0.3502753, 1.941354],
    [5.905771, 0.02222394, 0.6446213, 0.1630565, 0.3956777, 2.286049],
    [6.647667, 0.02281137, 0.9274567, 0.1806418, 0.3945141, 2.666088],
]
# Patients 2 and 97 at enrolment, and patient 4 at day 729.
CURVES = {
    "event_probability": {
        "estimate": [
            [0.003542574, 0.01078969, 0.02093451, 0.03330912],
            [0.06117052, 0.141319, 0.2243538, 0.311646],
            [0.09208924, 0.1869762, 0.2763555, 0.3678625],
        ],
        "std_error": [
            [0.0009759304, 0.002537843, 0.004538054, 0.007045932],
            [0.01600519, 0.03431088, 0.05075132, 0.06637239],
            [0.01509581, 0.0287935, 0.04135918, 0.05336737],
        ],
        "lower": [
            [0.002064096, 0.006801117, 0.0136766, 0.02197565],
            [0.03649502, 0.08709433, 0.1421796, 0.2015996],
            [0.06662483, 0.1375875, 0.2044922, 0.273663],
        ],
        "upper": [
            [0.006076833, 0.01709717, 0.03198114, 0.05033529],
            [0.1016268, 0.2248844, 0.3435291, 0.4617603],
            [0.1266053, 0.251335, 0.367022, 0.482063],
        ],
    },
    "survival": {
        "estimate": [
            [0.9964574, 0.9892085, 0.9790555, 0.9666575],
            [0.9388295, 0.8586504, 0.775532, 0.6880766],
            [0.9079108, 0.8124998, 0.7219765, 0.6285967],
        ],
        "std_error": [
            [0.0009759302, 0.002538233, 0.004540091, 0.007052883],
            [0.01600519, 0.03431848, 0.05077804, 0.066434],
            [0.01509581, 0.02888779, 0.04163513, 0.05391249],
        ],
        "lower": [
            [0.9939232, 0.9829001, 0.968004, 0.9496147],
            [0.8983732, 0.7750671, 0.6562977, 0.5378374],
            [0.8733947, 0.7479318, 0.6307299, 0.5133344],
        ],
        "upper": [
            [0.9979359, 0.9931977, 0.9863167, 0.9780022],
            [0.963505, 0.9128872, 0.8577505, 0.7982294],
            [0.9333752, 0.8620495, 0.7943277, 0.7238035],
        ],
    },
    "rmrl": {
        "estimate": [
            [0.9982287, 1.991062, 2.975194, 3.94805],
            [0.9694147, 1.868155, 2.685246, 3.41705],
            [0.9539554, 1.814161, 2.581399, 3.256686],
        ],
        "std_error": [
            [0.0004879652, 0.002176281, 0.005595321, 0.01122219],
            [0.008002596, 0.03299867, 0.0752624, 0.133446],
            [0.007547906, 0.02910732, 0.06347051, 0.1097533],
        ],
    },
}


def test_the_reference_values_are_reproduced(client):
    visits = examples.pbc()
    assert client.upload(visits, "pbc").json()["rows"] == 1945
    job = client.refit(examples.pbc_spec() | {"options": {"penalty": "none"}}, "pbc")

    snapshot = client.ok("GET", f"/v1/models/pbc/snapshots/{job['result']['snapshot']}")
    coefficients = pl.DataFrame(snapshot["coefficients"])
    assert snapshot["diagnostics"]["data"]["person_periods"] == 4155
    assert coefficients["cause", "step", "term"].rows() == [
        (cause, step, term) for cause in ("death", "transplant") for step in range(4) for term in TERMS
    ]
    assert_allclose(coefficients["estimate"], np.ravel(ESTIMATES), rtol=1e-4)
    assert_allclose(coefficients["std_error"], np.ravel(ERRORS), rtol=1e-4)
    summary, estimates, errors = pl.DataFrame(snapshot["summary"]), np.ravel(ESTIMATES), np.ravel(ERRORS)
    assert summary["cause", "step", "term"].equals(coefficients["cause", "step", "term"])
    for column, margin in (("hazard_ratio", 0), ("lower", -1.959964), ("upper", 1.959964)):
        assert_allclose(summary[column], np.exp(estimates + margin * errors), rtol=2e-3)
    assert_allclose(summary["p_value"], chi2.sf((estimates / errors) ** 2, 1), atol=1e-4)

    known = visits.drop("futime", "status")
    subjects = [
        {"id": str(patient), "history": known.filter(pl.col("day") <= day, id=patient).to_dicts()}
        for patient, day in ((2, 0), (97, 0), (4, 729))
    ]
    scored = client.ok("POST", "/v1/models/pbc/score", json={"subjects": subjects, "include": ["rmrl"]})["subjects"]
    assert [(each["id"], each["landmark"]) for each in scored] == [("2", 0), ("97", 0), ("4", 729)]
    for curve, parts in CURVES.items():
        for part, expected in parts.items():
            assert_allclose([each[curve][part] for each in scored], expected, rtol=1e-4)

    request = {"dataset": "pbc", "landmark": 0, "method": "resample", "draws": 20_000, "seed": 1}
    portfolio = client.ok("POST", "/v1/models/pbc/portfolio", json=request)
    assert portfolio["subject_count"] == 312
    assert_allclose(portfolio["events"]["expected"], [12.49226, 23.4528, 33.30234, 43.12258], rtol=1e-4)
    assert_allclose(portfolio["events"]["lower"], [7, 16, 24, 33], atol=1)
    assert_allclose(portfolio["events"]["upper"], [19, 32, 44, 55], atol=1)
