"""Small seeded versions of the studies in `benchmarks/`, with limits widened for their few runs."""

import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks import joint_book, joint_coverage, joint_example, joint_real
from tests.methods.joint import designs

pytestmark = pytest.mark.slow


def test_the_papers_example():
    effects = pl.concat(joint_example.one_run(200, run) for run in range(4)).filter("is_effect")
    error = effects["estimate"] - effects["truth"]
    assert effects["std_error"].mean() < 0.13
    assert (error**2).mean() ** 0.5 < 0.17
    assert (error.abs() < 1.96 * effects["std_error"]).mean() > 0.85


def test_intervals_cover_the_event_probability_and_a_hidden_counts_effects():
    cases = (joint_coverage.Case("new", {"x": 1}), joint_coverage.Case("at 5, count of 2", {"x": 0}, 5, 2))
    design = designs.design("x", "late", at_end=["late"]).model_dump_json().replace('"late"', '"count"')
    study = joint_coverage.Study("count", riskcast.Design.model_validate_json(design), 300, (1, 6), cases)
    truth = study.truth(200_000)
    models = [study.fit(run) for run in range(80)]
    assert 0.89 < np.mean([study.covered_by(model, truth) for model in models]) < 0.99
    errors = np.array([designs.errors_from_truth(model, study.design) for model in models])
    assert (np.abs(errors) < 1.96).mean() > 0.91
    assert np.abs(errors.mean(axis=0)).max() < 0.45


def test_the_book_keeps_its_true_effects_and_drops_the_null_ones():
    model = riskcast.fit(riskcast.simulate(joint_book.DESIGN, 10_000), joint_book.SPEC)
    kept, dropped, _ = joint_book.tally(model.coefficients().to_dicts())
    assert all(kept)
    assert np.mean(dropped) >= 0.8


def test_a_hidden_counts_effect_is_found_where_the_naive_fit_reverses_it():
    design = designs.design("x", "late", exits=False)
    rows = riskcast.simulate(design, 2000).rename({"late": "count"})
    spec = design.spec()
    table = joint_real.compare(rows, spec | {"covariates": spec["covariates"][:1]}, None)
    cells = next(row[2:] for row in table if row[:2] == ["default", "count"])
    every_jump, at_the_end, naive = (float(cell.split()[0]) for cell in cells)
    assert abs(at_the_end - every_jump) < 2 * float(cells[1].split()[1].strip("()"))
    assert naive < 0 < every_jump
