import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from tests import books
from tests.books import codes, estimates, refused

DEFAULTS = (pl.col("status") == "default").any().over("id")
BOOK = books.start_stop(subjects=400, whole_periods=False).with_columns(w=pl.when(DEFAULTS).then(1).otherwise(3))
COPIES = BOOK.with_columns(copy=pl.int_ranges("w")).explode("copy").with_columns(id=pl.format("{}/{}", "id", "copy"))
TERMS = ({"column": "x", "spline": 3, "winsorise": 0.02}, "flag")
PLAIN = {"penalty": "none", "shared_steps": "none"}


def fit(frame, *covariates, **more):
    return riskcast.fit(frame, books.spec(*covariates, end_time="stop", **more))


@pytest.mark.parametrize("likelihood", ["grouped", "exact_time"])
def test_whole_weights_give_the_estimates_of_repeated_subjects(likelihood):
    options = PLAIN | {"likelihood": likelihood}
    weighted, repeated = fit(BOOK, *TERMS, weight="w", options=options), fit(COPIES, *TERMS, options=options)
    assert_allclose(estimates(weighted)[:, 0], estimates(repeated)[:, 0], rtol=1e-6)


def test_errors_are_those_of_copies_clustered_by_their_original():
    import statsmodels.api as sm

    rows = books.risk_set(BOOK, "default", 1, books.CAUSES, exact_time=True)
    rows = rows.with_columns(copy=pl.int_ranges("w")).explode("copy")
    design = sm.add_constant(rows["x", "flag"].to_numpy())
    peer = sm.GLM(rows["y"].to_numpy(), design, sm.families.Poisson(), exposure=rows["exposure"].to_numpy())
    peer = peer.fit(
        cov_type="cluster", cov_kwds={"groups": rows["id"].rank("dense").to_numpy(), "use_correction": False}
    )
    model = fit(BOOK, "x", "flag", weight="w", options=PLAIN | {"likelihood": "exact_time"})
    found = model.coefficients().filter(cause="default", step=1)
    assert_allclose(found["estimate", "std_error"], np.column_stack([peer.params, peer.bse]), rtol=1e-5)


def test_the_weights_unit_does_not_matter():
    due = estimates(fit(BOOK, *TERMS, weight="w"))
    assert_allclose(estimates(fit(BOOK.with_columns(pl.col("w") * 1024), *TERMS, weight="w")), due, rtol=1e-6)
    assert_allclose(estimates(fit(BOOK.with_columns(w=7), *TERMS, weight="w")), estimates(fit(BOOK, *TERMS)), rtol=1e-6)


def test_a_sampled_book_gives_the_whole_books_backtest_and_bins():
    whole, spec = examples.synthetic_loans(3000, seed=0), examples.loan_spec() | {"horizon": 3}
    bad = (pl.col("status") == "Default").any().over("loan_id")
    sample = whole.filter(bad | (pl.col("loan_id").rank("dense") % 4 == 0)).with_columns(w=4 - 3 * bad)
    spec = spec | {"options": {"shock": "none"}}
    weighted = spec | {"data": spec["data"] | {"weight": "w"}}
    landmark = [whole["report_date"].unique().sort()[-10]]
    due, found = (riskcast.backtest(*each, landmarks=landmark) for each in ((whole, spec), (sample, weighted)))
    assert codes(found.warnings) == ["weighted"]
    assert found.trials[-1].events == due.trials[-1].events
    measures = "subjects", "expected", "auc", "brier"
    assert_allclose(found.trials_frame()[measures][-1], due.trials_frame()[measures][-1], rtol=0.15)
    model = riskcast.fit(sample, weighted)
    deciles = (each._model.reference.score.edges for each in (model, riskcast.fit(whole, spec)))
    assert_allclose(*deciles, rtol=0.25)
    assert "weights_ignored" in codes(model.portfolio(sample).warnings)
    assert "weights_ignored" not in codes(model.portfolio(whole).warnings)


@pytest.mark.parametrize(
    ("weight", "code"),
    [(pl.lit(0), "out_of_bounds"), (pl.lit(None), "blank_column"), (pl.col("t") + 1, "not_constant")],
)
def test_bad_weights_are_refused(weight, code):
    with refused(code, "'w'"):
        fit(BOOK.with_columns(w=weight), "x", weight="w")


def test_a_stray_code_among_the_weights_is_warned_of_or_refused():
    def with_code(code):
        return fit(BOOK.with_columns(w=pl.when(id="s5").then(code).otherwise("w")), "x", weight="w")

    assert ["heavy_weight" in codes(with_code(code).warnings) for code in (3, 999)] == [False, True]
    with refused("out_of_bounds", "'s5'"):
        with_code(99_999_999)


def test_a_weight_is_no_covariate():
    with refused("invalid_spec", "tells the outcome"):
        fit(BOOK, "w", weight="w")
