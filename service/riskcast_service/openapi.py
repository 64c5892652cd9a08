"""Adds what FastAPI cannot infer: the security scheme, the problem format, and examples, which the tests run."""

import json
import re
from typing import Any

from riskcast import examples
from riskcast_service.authorization import KEY_SCHEME
from riskcast_service.errors import Problem

PATIENT = {
    "subjects": [
        {"id": "97", "history": [{"day": 0, "age": 71.9, "edema": 0.5, "bili": 2.0, "albumin": 3.26, "protime": 11.4}]}
    ],
    "horizons": [2, 4],
}
_COSTS = {"landmark": 365, "exposure": 1000, "loss_given_default": 0.5, "periods_per_year": 1, "maturity": 4}
# In an order that works once `examples.pbc()` is uploaded as the dataset `pbc`.
REQUESTS = {
    "check_spec": {"spec": examples.pbc_spec()},
    "put_model": examples.pbc_spec(),
    "refit": {"seed": 0, "time_limit_seconds": 600},
    "put_promotion_rule": {"rule": "guarded", "largest_score_shift": 0.4},
    "backtest": {"landmarks": [0, 365], "horizons": [2, 4], "folds": 3},
    "score_batch": {"landmark": 365, "at_risk_only": True, "include": ["reasons"]},
    "drift": {"dataset": "pbc", "landmark": 365},
    "put_schedule": {"cron": "30 2 * * *", "timezone": "America/New_York"},
    "set_live": {"snapshot": 1},
    "put_alert_thresholds": {"largest_psi": 0.1},
    "put_recording": {"enabled": True, "keep_days": 2557},
    "score": PATIENT,
    "portfolio": {"dataset": "pbc", "landmark": 365, "horizons": [2, 4]},
    "expected_loss": {"dataset": "pbc", **_COSTS},
    "provision": _COSTS,
    "erase_subjects": {"ids": ["97"], "dry_run": True},
    "prune_dataset": {"keep": 12, "dry_run": True},
    "prune_outputs": {"older_than_days": 90, "dry_run": True},
}
# Generated clients name their classes after the schemas, so a schema keeps its name when its class does not.
_RELEASED_NAMES = {"PromotionCheck": "Check"}
_PROBLEM = Problem(
    title="Not Found",
    status=404,
    code="model_not_found",
    detail="There is no model 'pbc'. Define it with PUT /v1/models/pbc.",
)


def complete_document(document: dict[str, Any]) -> dict[str, Any]:
    parts = document["components"]
    parts["securitySchemes"] = {
        KEY_SCHEME: {"type": "http", "scheme": "bearer", "description": "From `riskcast keys create`."}
    }
    parts["schemas"]["Problem"] = Problem.model_json_schema() | {"examples": [_PROBLEM.model_dump()]}
    for schema in parts["schemas"].values():
        if "description" in schema:
            # A library class's docstring goes on with sections for Python's users.
            schema["description"] = re.split(r"\n\n\w[\w ]*\n-{3,}\n", schema["description"])[0]
    for operation in (operation for path in document["paths"].values() for operation in path.values()):
        if example := REQUESTS.get(operation["operationId"]):
            operation["requestBody"]["content"]["application/json"]["example"] = example
        for parameter in operation.get("parameters", ()):
            if parameter["name"] in ("name", "version"):
                parameter["example"] = "pbc" if parameter["name"] == "name" else 1
    return _with_released_names(document)


def _with_released_names(document: dict[str, Any]) -> dict[str, Any]:
    text = json.dumps(document)
    for name, released in _RELEASED_NAMES.items():
        text = re.sub(rf'(?<=["/]){name}"', f'{released}"', text)
    renamed: dict[str, Any] = json.loads(text)
    renamed["components"]["schemas"] = dict(sorted(renamed["components"]["schemas"].items()))
    return renamed
