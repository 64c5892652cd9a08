import re
from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast import Notice
from riskcast_service.access.keys import digest
from riskcast_service.console import login_sessions
from riskcast_service.console.authorization import SIGN_IN, page_router, redirect
from riskcast_service.console.render import render_page
from riskcast_service.dependencies import Transaction

router = page_router()

_CONSOLE_PATH = re.compile(r"/console/[!-~]*")
_INVALID_KEY = Notice(
    "unauthorized", "That key is unknown, or has been revoked. `riskcast keys create` makes a new one."
)


@router.get(SIGN_IN)
def sign_in_page(request: Request, next: str = "/") -> Response:
    return (
        redirect("/") if request.state.viewer.caller else render_page(request, "sign_in.html", next=next, problems=[])
    )


@router.post(SIGN_IN)
async def sign_in(
    request: Request, session: Transaction, key: Annotated[str, Form()] = "", next: Annotated[str, Form()] = "/"
) -> Response:
    key_digest = digest(key.strip().encode(errors="replace"))
    if key_digest not in await request.app.state.authenticator.callers_by_digest():
        return render_page(request, "sign_in.html", 401, next=next, problems=[_INVALID_KEY])
    request.state.viewer.token = await run_in_threadpool(login_sessions.create, session, key_digest=key_digest)
    return redirect(next if _CONSOLE_PATH.fullmatch(next) else "/")


@router.post("/console/sign-out")
def sign_out(request: Request, session: Transaction) -> Response:
    login_sessions.revoke(session, token=request.state.viewer.token)
    request.state.viewer.token = login_sessions.new_token()
    return redirect("/")
