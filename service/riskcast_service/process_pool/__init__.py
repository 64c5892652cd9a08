"""Child processes that handle an API process's large requests, after it has authorized them.

Parsing and writing JSON or CSV hold the GIL for long stretches, so in a thread they would delay every small request.
Bodies cross the pipes in small parts, which the API process never joins.

Library pools (concurrent.futures, anyio.to_process) pickle each call whole, so they cannot stream an upload.
"""
