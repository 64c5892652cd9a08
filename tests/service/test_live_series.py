"""What live scores do when a joined series arrives wrong, and how an answer is asked for again."""

import polars as pl
from sqlalchemy import insert

from riskcast_service.database import connect, migrate
from riskcast_service.joins import live
from riskcast_service.orm.access import AuditEntry
from riskcast_service.scoring import inputs
from tests import api, books
from tests.api import assert_problem
from tests.data.test_joins import BOOK, LOANS, MACRO, OF_LOANS, OF_MACRO, spec

ECONOMY = MACRO.filter(pl.col("when") < 16).with_columns(
    rate=(5.5 + 0.3 * pl.col("rate")).round(2),
    mood=pl.when(pl.col("when") % 3 == 0).then(pl.lit("up")).otherwise(pl.lit("down")),
)
RATE = {"column": "rate", "transform": "log", "process": "external"}
JOINS = [OF_LOANS, OF_MACRO | {"columns": ["rate", "mood"]}]
SPEC = spec("x", "flag", RATE, {"column": "mood", "kind": "category"}, joins=JOINS, options={"shock": "none"})
SPEC |= {"dataset": "book"}
SUBJECTS = books.one({"t": 16, "x": 0.5, "flag": 1, "grade": "B"})
HEADER = b"when,grade,rate,mood\n"
# Each is a file, its mode, and a part of the warning.
FAULTS = [
    (HEADER + b"16,B,5.5x,up", "append", "5.5x"),
    (HEADER + b"l6,B,5.5,up", "append", "l6"),
    (HEADER + b",B,5.5,up", "append", "has no time"),
    (HEADER + b"16,B,5.5,up\n16,B,5.7,up", "append", "differs between two rows"),
    (HEADER + b"16,B,-5.5,up", "append", "above 0"),
    (HEADER + b"16,B,inf,up", "append", "inf"),
    (HEADER + b"16,B,5.5,upp", "append", "never saw"),
    (HEADER + b"16,B,55,up", "append", "jumps"),
    (HEADER + b"16,B,0.55,up", "append", "jumps"),
    (HEADER + b"16,B,5.5,up", "replace", "no rows where 'grade'"),
    (ECONOMY.drop("rate"), "replace", "no column 'rate'"),
    (ECONOMY.filter(pl.col("when") > 13), "replace", "lacks values"),
    (ECONOMY.filter(~pl.col("when").is_between(8, 12)), "replace", "lacks values"),
    (ECONOMY.with_columns(rate=None), "replace", "lacks values"),
    (ECONOMY.with_columns(pl.col("rate") / 100), "replace", "0.01 times"),
]


def fit_with_joins(client):
    for name, frame in {"book": BOOK.drop("flag", "grade"), "loans": LOANS, "macro": ECONOMY}.items():
        client.upload(frame, name)
    assert client.refit(SPEC)["state"] == "succeeded"


def upload_series(client, file, mode="append"):
    return client.upload(file, "macro", mode=mode).raise_for_status().json()["version"]


def score(client, **fields):
    """The estimates, the series' version, and any warning that one was passed over."""
    answer = client.ok("POST", "/v1/models/m/score", json={"subjects": SUBJECTS} | fields)
    return answer["subjects"][0]["event_probability"]["estimate"], answer["joined"][0]["version"], passed_over(answer)


def passed_over(answer):
    return " ".join(each["detail"] for each in answer["warnings"] if each["code"] == "series_passed_over")


def test_no_fault_in_a_series_stops_or_moves_live_scores(client):
    fit_with_joins(client)
    first, *_ = score(client)
    assert client.upload(HEADER, "macro").status_code == 422
    for file, mode, phrase in FAULTS:
        bad = upload_series(client, file, mode)
        estimate, version, warning = score(client)
        assert (estimate, version) == (first, 1), phrase
        assert all(each in warning for each in (phrase, f"version {bad}", "upsert")), warning
        client.ok("DELETE", f"/v1/datasets/macro/versions/{bad}")

    good = upload_series(client, HEADER + b"16,B,5.9,up")
    moved, *_ = score(client)
    bad = upload_series(client, HEADER + b"17,B,5.5x,up")
    upload_series(client, HEADER + b"18,B,5.6,up")
    # As in a process that starts only now.
    live._faults.clear()
    inputs._series.clear()
    assert score(client)[:2] == (moved, good)
    assert moved != first
    pin = {"joined": [{"dataset": "macro", "version": bad}]}
    assert_problem(client.score(subjects=SUBJECTS, **pin), 422, "not_a_number")
    for route, fields in {
        "portfolio": {},
        "drift": {},
        "expected-loss": {"exposure": 1, "loss_given_default": 0.5, "maturity": 6, "periods_per_year": 12},
    }.items():
        answer = client.ok("POST", f"/v1/models/m/{route}", json={"subjects": SUBJECTS} | fields)
        assert (answer["joined"][0]["version"], bool(passed_over(answer))) == (good, True)
    job = client.ok("POST", "/v1/models/m/batches")
    while client.work():
        pass
    assert (job["joined"][1]["version"], bool(passed_over(client.job(job)["result"]))) == (good, True)
    client.ok("POST", "/v1/datasets/macro/prune", json={"keep": 1})
    assert score(client)[:2] == (moved, good)

    repaired = upload_series(client, HEADER + b"17,B,5.5,up", "upsert")
    assert score(client) == (moved, repaired, "")


def test_real_changes_to_a_series_are_used_and_any_answer_can_be_asked_for_again(client):
    fit_with_joins(client)
    body = {"dataset": "book", "landmark": 8}
    first = client.ok("POST", "/v1/models/m/portfolio", json=body)
    window = pl.concat([ECONOMY.filter(pl.col("when") > 4), ECONOMY.tail(30).with_columns(pl.col("when") + 10)])
    for file, mode in [
        (HEADER + b"16,B,18.4,up", "append"),
        (HEADER + b"16,B,,up\n16,Z,9,up", "append"),
        (window, "replace"),
        (ECONOMY.with_columns(pl.col("rate") + 0.4), "replace"),
    ]:
        version = upload_series(client, file, mode)
        assert score(client)[1:] == (version, "")
    client.upload(LOANS.with_columns(flag=1), "loans")
    assert client.ok("POST", "/v1/models/m/portfolio", json=body)["events"] != first["events"]
    pins = {name: first[name] for name in ("snapshot", "dataset_version", "joined")}
    assert client.ok("POST", "/v1/models/m/portfolio", json=body | pins) == first
    job = client.ok("POST", "/v1/models/m/refits", json={"joined": pins["joined"]})
    assert (job["dataset_hash"], job["joined"]) == (first["dataset_hash"], pins["joined"])

    for pin, *problem in [
        ({"dataset": "marco", "version": 1}, 422, "invalid_request", "'macro'"),
        ({"dataset": "macro", "version": 99}, 404, "dataset_version_not_found"),
        ({"dataset": "macro", "version": 1, "content_hash": "0"}, 409, "content_changed"),
    ]:
        assert_problem(client.score(subjects=SUBJECTS, joined=[pin]), *problem)

    absurd = upload_series(client, HEADER + b"16,B,55,up")
    assert score(client)[1] == absurd - 1
    client.ok("PUT", "/v1/models/m/promotion", json={"ignored_alarms": ["series_jump"]})
    assert api.until(lambda: score(client)[1] == absurd)


def test_a_model_that_is_made_again_reuses_no_snapshot_number(database_url):
    migrate(engine := connect(database_url), "0006")
    with engine.begin() as connection:
        for action, detail in [("live_changed", {"snapshot": 4}), ("model_deleted", {})]:
            connection.execute(insert(AuditEntry).values(actor="local", action=action, target="m", detail=detail))
    engine.dispose()
    with api.in_thread(database_url) as client:
        client.upload()
        assert client.refit()["result"]["snapshot"] == 5
        for _ in range(2):
            client.ok("DELETE", "/v1/models/m?with_snapshots=true")
            client.ok("PUT", "/v1/models/m", json=api.SPEC)
        assert client.refit()["result"]["snapshot"] == 6
        assert_problem(client.score(snapshot=5), 404, "snapshot_not_found")
