"""Pool processes that outlive a test's server, since each takes five seconds to start.

They run the server's own child, and build its app afresh for each test's settings. `test_process_pool.py` tests the
pool as it is shipped.
"""

import sys
from pathlib import Path
from subprocess import PIPE

from riskcast_service.app import create_pool_app
from riskcast_service.process_pool import child, pool

_IDLE = []


class SharedPool(pool.ProcessPool):
    def __init__(self, settings):
        super().__init__(settings)
        self._idle = _IDLE

    def close(self):
        pass

    def _acquire(self):
        if not self._idle:
            command = [sys.executable, "-P", Path(__file__)]
            self._idle.append(pool._ChildProcess(command, stdin=PIPE, stdout=PIPE, start_new_session=True))
        process = super()._acquire()
        process.send(self._settings)
        return process


def stop():
    while _IDLE:
        _IDLE.pop().stop()


if __name__ == "__main__":
    handle, apps = child._handle, []

    async def handle_under_sent_settings(_, inbox):
        settings = inbox.get()
        if apps and apps[0].state.settings != settings:
            state = apps.pop().state
            for sessions in (state.sessions, state.scoring_sessions):
                sessions.kw["bind"].dispose()
        if not apps:
            apps.append(create_pool_app(settings))
        return await handle(apps[0], inbox)

    child._handle, child.create_pool_app = handle_under_sent_settings, lambda _: None
    child.main()
