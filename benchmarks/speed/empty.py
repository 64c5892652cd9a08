"""The yardstick for HTTP: one FastAPI route that does nothing, served with the settings of `riskcast serve`."""

import gc
import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from riskcast.numerics.threads import cores, limit_threads
from riskcast_service import server
from riskcast_service.logs import configure_logs

app = FastAPI(telemetry={"tracing": False, "metrics": False, "logs": False})


class Small(BaseModel):
    id: str


@app.post("/empty")
async def empty(body: Small) -> None:
    pass


if __name__ == "__main__":
    # The values are the server's own, so that tuning it tunes this side too.
    configure_logs("info")
    limit_threads(cores())
    gc.freeze()
    gc.set_threshold(server._OBJECTS_PER_COLLECTION)
    sys.setswitchinterval(server._SWITCH_SECONDS)
    with server.listen("127.0.0.1", 0, has_key=False) as listener:
        print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        uvicorn.Server(uvicorn.Config(app, **server.UVICORN_OPTIONS)).run([listener])
