import pytest

import riskcast
from tests import books
from tests.books import refused


@pytest.mark.parametrize(
    ("spec", "phrase"),
    [
        (books.spec() | {"horizons": 3}, "`horizons`: unknown field"),
        (books.spec({"column": "x", "transfrom": "log"}), "`covariates[0].transfrom`: unknown field"),
        (books.spec(horizon=0), "`horizon`"),
        (books.spec(horizon=True), "`horizon`"),
        (books.spec(horizon=601), "600"),
        (books.spec(period="fortnight"), '"month"'),
        (books.spec(period=float("nan")), "positive number"),
        (books.spec(period=-1), "positive number"),
        (books.spec("x", "x"), "two terms are named 'x'"),
        (books.spec("intercept"), "two terms are named 'intercept'"),
        (books.spec("status"), "tells the outcome"),
        (books.spec("stop", end_time="stop"), "tells the outcome"),
        (books.spec({"column": "x", "summary": "level"}), "together"),
        (books.spec({"column": "x", "kind": "category", "transform": "log"}), "takes no `transform`"),
        (books.spec({"kind": "time_since_origin", "transform": "log"}), "log1p"),
        (books.spec({"name": "x"}), "`column`"),
        (books.spec(active_codes=["Default "]), "two lists"),
        (books.spec(status_lead=1, end_time="stop"), "keep one"),
        (books.spec(time=None), "`time`"),
        (books.spec(period="month", entry="origin"), "`data.origin`"),
        (books.spec(options={"shared_steps": [1, 2]}), "start at 0"),
        (books.spec(options={"shared_steps": [0, 3]}), "below `horizon`"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(spec, phrase):
    with refused("invalid_spec", phrase):
        riskcast.fit(None, spec)


def test_codes_are_text():
    assert riskcast.Spec(**books.spec(active_codes=[2, 2.0, "2.00", " 2"])).data.active_codes == ("2",) * 4


def test_a_changed_copy_forgets_what_the_original_had_worked_out():
    spec = riskcast.Spec.model_validate(books.spec("x"))
    assert "x" in spec.columns
    assert "x" not in spec.model_copy(update={"covariates": ()}).columns
    assert riskcast.Spec(**dict(spec)) == spec == riskcast.Spec.model_validate_json(spec.model_dump_json())


@pytest.mark.parametrize(
    ("edit", "of_covariate"),
    [({"method": "joint"}, {}), ({"options": {"penalty": "none"}}, {}), ({}, {"spline": 3})],
)
def test_a_drafts_automatic_shape_gives_way_to_what_the_user_states(edit, of_covariate):
    plain, drafted = ({"column": "x"} | of_covariate | shape for shape in ({}, {"shape": "auto"}))
    assert riskcast.Spec(**books.spec(drafted) | edit) == riskcast.Spec(**books.spec(plain) | edit)
    assert riskcast.Spec(**books.spec({"column": "x", "shape": "auto"})).has_shapes
