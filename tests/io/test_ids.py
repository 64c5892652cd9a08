import numpy as np
import polars as pl
import pytest

from riskcast.io.column import Column
from riskcast.io.ids import match_ids, read_ids, respelt_id_warnings
from tests.books import refused


def read(cells):
    ids, subject = read_ids(Column("id", pl.Series(cells), str))
    return ids, subject.tolist()


def test_an_id_that_passed_through_a_float_is_one_subject():
    assert read(["7.0", "8.0", " 7", "7,0", "7\u200b", "007"]) == (["7", "8.0", "007"], [0, 1, 0, 0, 0, 2])


def test_what_follows_a_point_may_be_part_of_an_id():
    assert read(["7", "7.0", "7.1", "7.10"])[1] == [0, 1, 2, 3]


@pytest.mark.parametrize("pair", [("ab1", "AB1"), ("007", "7"), ("1,234", "1234"), ("'12", "12"), ("A 1", "A1")])
def test_ids_that_may_be_one_are_named_unless_they_share_a_time(pair):
    ids, subject = [*pair, "x"], np.array([0, 0, 1, 2])
    (warning,) = respelt_id_warnings(ids, subject, np.array([1.0, 2, 3, 1]))
    assert warning.code == "respelt_id"
    assert all(each in warning.detail for each in pair)
    assert not respelt_id_warnings(ids, subject, np.array([1.0, 2, 2, 1]))
    assert not respelt_id_warnings(["10", "100", "1"], subject, np.array([1.0, 2, 3, 4]))


@pytest.mark.parametrize(
    ("wanted", "ids"),
    [
        ([12, 7, 5], ["7.0", "12.0"]),
        (["12.0", "7.0", "5"], ["7", "12"]),
        ([12, 7, 5], ["007", "012"]),
        (["012", "007", "005"], ["7", "12"]),
        (["b2", "a1", "c3"], ["A1", "B2"]),
    ],
)
def test_a_joined_table_that_keeps_to_one_spelling_is_matched(wanted, ids):
    assert match_ids(wanted, ids, "loans").tolist() == [1, 0, -1]


@pytest.mark.parametrize(("wanted", "ids"), [(["a1"], ["A1", "b2"]), (["7"], ["007", "12"]), (["7", "007"], ["007"])])
def test_a_match_that_is_not_certain_is_refused_with_both_spellings(wanted, ids):
    with refused("unmatched_subject", repr(wanted[0]), repr(ids[0])):
        match_ids(wanted, ids, "loans")
