"""A program written against a release keeps working, and gets the same numbers. `record.py` adds a release."""

import copy
import json
from functools import cache
from pathlib import Path

import pytest

import riskcast
from tests.released.codes import missing_codes
from tests.released.fits import CASES
from tests.released.surface import breaks, surface

FOLDER = Path(__file__).parent
RELEASES = sorted(each.parent.name for each in FOLDER.glob("*/surface.json"))
FIRST = RELEASES[0]


@cache
def recorded(release, name):
    return json.loads((FOLDER / release / f"{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_surface_is_all_there(release):
    assert sorted(breaks(recorded(release, "surface"), surface())) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_code_is_still_in_use(release):
    assert missing_codes(recorded(release, "codes")) == []


@pytest.mark.parametrize(
    ("release", "case"), [(release, case) for release in RELEASES for case in recorded(release, "fits")]
)
def test_a_new_fit_gives_the_released_columns_and_numbers(release, case):
    found = CASES[case]()
    for frame, columns in recorded(release, "fits")[case].items():
        assert [name for name in found[frame] if name in columns] == list(columns), frame
        for name, values in columns.items():
            expected = [
                pytest.approx(each, rel=1e-6, abs=1e-10) if isinstance(each, float) else each for each in values
            ]
            assert found[frame][name] == expected, (frame, name)


def test_a_changed_signature_and_a_lost_method_are_caught(monkeypatch):
    monkeypatch.setattr(riskcast, "load", lambda mode, source: None)
    monkeypatch.delattr(riskcast.Model, "baselines")
    assert {
        "parameters: riskcast.load now requires mode",
        "parameters: the position of source in riskcast.load was 0, and is 1",
        "parameters: riskcast.Model.baselines is gone",
    } <= set(breaks(recorded(FIRST, "surface"), surface()))


def test_a_lost_code_is_caught():
    assert missing_codes(["invalid_spec", "never_raised"]) == ["never_raised"]


@pytest.mark.parametrize(
    ("section", "owner", "member"),
    [
        ("parameters", "riskcast.Model.score", "level"),
        ("bases", "riskcast.InputError", "ValueError"),
        ("attributes", "riskcast.Portfolio.segments.losses.variance_shares", "shock"),
        ("commands", "riskcast score", "--at-risk-only"),
        ("settings", "RISKCAST_", "max_subjects"),
        ("routes", "POST /v1/models/{name}/score", "operation"),
        ("schemas", "ScoreRequest", "horizons"),
    ],
)
def test_an_addition_passes_unless_it_is_required_and_a_loss_fails(section, owner, member):
    released = recorded(FIRST, "surface")
    changed = copy.deepcopy(released)
    changed[section]["new"] = {"new": {"required": True}}
    changed[section][owner]["new"] = {}
    assert list(breaks(released, changed)) == []
    changed[section][owner]["new"] = {"required": True}
    del changed[section][owner][member]
    assert list(breaks(released, changed)) == [
        f"{section}: {owner} has lost {member}",
        f"{section}: {owner} now requires new",
    ]


@pytest.mark.parametrize(
    ("section", "owner", "member", "traits"),
    [
        ("parameters", "riskcast.Model.score", "level", {"kind": "KEYWORD_ONLY", "default": "0.9"}),
        ("routes", "POST /v1/models/{name}/score", "operation", {"id": "predict", "tags": ["scoring"]}),
        ("schemas", "Notice", "code", {"types": ["integer"], "required": True}),
        ("schemas", "Notice", "code", {"types": ["string"]}),
    ],
)
def test_a_changed_default_operation_id_or_field_is_caught(section, owner, member, traits):
    changed = copy.deepcopy(recorded(FIRST, "surface"))
    changed[section][owner][member] = traits
    assert len(list(breaks(recorded(FIRST, "surface"), changed))) == 1
