import re
from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast import Notice
from riskcast_service.access.keys import digest
from riskcast_service.console import visits
from riskcast_service.console.gate import SIGN_IN, go, page_router
from riskcast_service.console.render import page
from riskcast_service.parameters import Transaction

router = page_router()

_OWN_PAGE = re.compile(r"/console/[!-~]*")
_REFUSED = Notice("unauthorized", "That key is unknown, or has been revoked. `riskcast keys create` makes a new one.")


@router.get(SIGN_IN)
def sign_in_page(request: Request, next: str = "/") -> Response:
    return go("/") if request.state.viewer.caller else page(request, "sign_in.html", next=next, problems=[])


@router.post(SIGN_IN)
async def sign_in(
    request: Request, session: Transaction, key: Annotated[str, Form()] = "", next: Annotated[str, Form()] = "/"
) -> Response:
    given = digest(key.strip().encode(errors="replace"))
    if given not in await request.app.state.keyring.holders():
        return page(request, "sign_in.html", 401, next=next, problems=[_REFUSED])
    request.state.viewer.token = await run_in_threadpool(visits.begin, session, key_digest=given)
    return go(next if _OWN_PAGE.fullmatch(next) else "/")


@router.post("/console/sign-out")
def sign_out(request: Request, session: Transaction) -> Response:
    visits.end(session, token=request.state.viewer.token)
    request.state.viewer.token = visits.new_token()
    return go("/")
