"""The OpenAPI document against the service."""

import json
import subprocess
import sys

import pytest

from riskcast import examples
from riskcast_service import openapi
from riskcast_service.app import describe_app
from tests import api
from tests.test_docs import ROOT

DOCUMENT = json.loads((ROOT / "openapi.json").read_text())


def test_the_committed_document_is_current():
    assert json.loads(json.dumps(describe_app().openapi())) == DOCUMENT, "run `make openapi`"


def nodes(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            yield from nodes(child)


def test_the_document_keeps_to_what_client_generators_handle_well():
    for operation in (each for methods in DOCUMENT["paths"].values() for each in methods.values()):
        # FastAPI's default id would add the path and the method to the route's name.
        assert operation["operationId"] == operation["summary"].lower().replace(" ", "_")
        if "requestBody" in operation:
            assert len(operation["requestBody"]["content"]) == 1
    schemas = DOCUMENT["components"]["schemas"]
    for node in nodes(schemas):
        assert not isinstance(node.get("additionalProperties"), dict), "use a list of named objects, not a map"
        if tagged := node.get("discriminator"):
            for member in tagged["mapping"].values():
                assert tagged["propertyName"] in schemas[member.rpartition("/")[2]]["required"]


def run_examples(client):
    client.upload(examples.pbc(), "pbc")
    routes = {
        each["operationId"]: (method, path, each)
        for path, methods in DOCUMENT["paths"].items()
        for method, each in methods.items()
    }
    assert openapi.REQUESTS.keys() == {
        name
        for name, route in routes.items()
        if "application/json" in route[2].get("requestBody", {}).get("content", {})
    }
    for name in openapi.REQUESTS:
        method, path, route = routes[name]
        client.ok(method, path.format(name="pbc"), json=route["requestBody"]["content"]["application/json"]["example"])
        client.work()


@pytest.mark.slow
def test_examples_and_fuzzed_requests_get_documented_responses(database_url, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    # The first run names things that exist. Deletions wait for the second.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.name" = "pbc"\n')
    with api.in_thread(database_url, api_key="sesame") as client:
        client.headers.update(api.bearer("sesame"))
        run_examples(client)
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            ROOT / "openapi.json",
            "--url",
            str(client.base_url),
        ]
        command += [
            "--header",
            "Authorization: Bearer sesame",
            "--checks",
            checks,
            "--seed",
            "0",
            "--max-examples",
            "15",
        ]
        command += ["--phases", "examples,coverage,fuzzing", "--generation-database", "none", "--no-shrink"]
        for methods in ("--exclude-method", "--include-method"):
            result = subprocess.run([*command, methods, "DELETE"], cwd=tmp_path, capture_output=True, text=True)
            assert result.returncode == 0, result.stdout + result.stderr
            (tmp_path / "schemathesis.toml").write_text("")
        assert api.metrics(client)["riskcast_request_seconds_count", "POST", "/v1/models/{name}/score"] > 15
