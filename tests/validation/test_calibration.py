import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks import calibration as study
from benchmarks import shocked_books
from riskcast import examples
from riskcast.data.survival_data import SurvivalData
from riskcast.validation import calibration


def warnings(book, spec):
    return [each.detail for each in riskcast.fit(book, spec).warnings if each.code == "miscalibrated"]


def comparisons(book, spec):
    model = riskcast.fit(book, spec)
    return model, list(calibration.compare_cohorts(model._fitted, SurvivalData.read(book, model.spec)))


@pytest.mark.parametrize("kind", study.WELL_SPECIFIED)
def test_a_well_specified_fit_draws_no_warning(kind):
    assert warnings(*study.WELL_SPECIFIED[kind][0](0)) == []


@pytest.mark.parametrize(
    ("book", "spec"), [(examples.pbc(), examples.pbc_spec()), (examples.synthetic_loans(), examples.loan_spec())]
)
def test_the_examples_draw_no_warning(book, spec):
    assert warnings(book, spec) == []


def test_a_missed_age_curve_draws_one_warning_whose_repair_works():
    book, spec = study.one_row_book(0, ageing=2)
    (detail,) = warnings(book, spec)
    assert detail.startswith("For subjects at entry, the model gives 'default' a probability of")
    assert '{"kind": "time_since_origin", "shape": "auto"}' in detail
    assert warnings(book, spec | {"covariates": study.SHAPES}) == []


def test_a_joint_model_is_told_of_its_own_repairs():
    book, spec = study.one_row_book(0, ageing=2)
    (detail,) = warnings(book, spec | {"method": "joint", "options": {"baseline": 1}})
    assert detail.endswith("Try more pieces in `options.baseline`; or a `spline` on 'x', 'z'.")


def test_a_miss_in_one_risk_group_is_placed_there():
    book, spec = study.one_row_book(0, 4000)
    (detail,) = warnings(
        book.with_columns(pl.col("x").exp() ** 2), spec | {"horizon": 1, "covariates": [{"column": "x"}]}
    )
    assert detail.startswith(("For the safest", "For the riskiest"))


def test_a_level_with_an_age_curve_of_its_own_is_named():
    (early, spec), (late, _) = study.one_row_book(0, 3000, ageing=0.8), study.one_row_book(1, 1000, ageing=3)
    book = pl.concat([early.with_columns(kind=pl.lit("a")), late.with_columns(pl.col("id") + 3000, kind=pl.lit("b"))])
    covariates = [*study.SHAPES, {"column": "kind", "kind": "category"}]
    (detail,) = warnings(book, spec | {"covariates": covariates})
    assert detail.startswith("For subjects with 'kind=b'")


def test_a_crisis_is_a_miss_only_for_a_model_with_no_cycle():
    book = shocked_books.tape_under(np.where(np.arange(31) <= 4, 1.5, 0), 4000, np.random.default_rng(0))
    assert warnings(book, shocked_books.SPEC) == []
    assert len(warnings(book, shocked_books.SPEC | {"options": {"shock": "none"}})) == 1


def test_the_observed_figure_and_its_error_are_aalen_johansens():
    book, spec = study.one_row_book(0)
    found = comparisons(book, spec | {"covariates": []})[1]
    (own,) = (each for each in found if each.age is None and each.horizon == 8)
    columns = book.select(pl.col("time").ceil(), event=pl.col("status") == "default", closed=pl.col("status") != "open")
    observed, error = study.aalen_johansen(*columns.to_numpy().T, 8)
    assert own.observed == pytest.approx(observed)
    assert own.std_error == pytest.approx(error, rel=0.1)


def test_a_sample_of_a_large_book_is_weighted_back_to_the_book():
    book, spec = study.one_row_book(0, 30_000)
    model, found = comparisons(book, spec)
    assert (found[0].age, found[0].group, found[0].horizon) == (None, "subjects", 1)
    scores = model.score(book, landmark=0, horizons=[1])
    assert found[0].predicted == pytest.approx(scores.event_probability.estimate.mean(), rel=0.05)
    share = book.filter(pl.col("time") <= 1, status="default").height / book.height
    assert abs(found[0].observed - share) < 3 * found[0].std_error


def test_the_order_of_the_rows_has_no_bearing():
    book, spec = study.one_row_book(0, 6000, ageing=2)
    assert warnings(book, spec) == warnings(book.reverse(), spec) != []


@pytest.mark.parametrize(
    ("predicted", "observed", "cohort_risk", "matters"),
    [(0.10, 0.11, 0.1, False), (0.10, 0.13, 0.1, True), (0.6, 0.66, 0.3, True), (0.0001, 0.0005, 0.1, False)],
)
def test_a_gap_matters_by_its_size(predicted, observed, cohort_risk, matters):
    assert calibration.Comparison(None, "subjects", 1, predicted, observed, 0, cohort_risk).matters == matters
