import pytest

from riskcast_service.console import login_sessions
from riskcast_service.console.authorization import COOKIE
from tests import api

pytestmark = pytest.mark.slow


def test_the_forms_name_columns_correct_rows_and_prune(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/console.db") as client:
        client.get("/console/sign-in")
        assert 'value="freddie_mac_servicing"' in client.get("/console/datasets").text
        token = login_sessions.form_token(client.cookies[COOKIE])
        form = {"form_token": token, "name": "book", "mode": "replace", "layout": "", "column_names": ""}
        files = {"file": b"1,0,open\n1,1,shut\n"}
        assert "no header" in client.post("/console/datasets", data=form, files=files).text
        client.post("/console/datasets", data=form | {"column_names": "id, t, status"}, files=files)
        assert client.ok("GET", "/v1/datasets/book")["latest"]["columns"] == ["id", "t", "status"]

        form |= {"mode": "upsert", "key": "id, t", "base_version": ""}
        client.post("/console/datasets", data=form, files={"file": b"id,t,status\n1,1,open\n2,0,open\n"})
        assert "upsert: 1 added, 1 replaced" in client.get("/console/datasets").text
        form = {"form_token": token, "name": "book", "keep": "1", "before": ""}
        assert "This would prune 1 version (1)" in client.post("/console/prune", data=form).text
        assert "Pruned 1 version (1)" in client.post("/console/prune", data=form | {"confirmed": "true"}).text
