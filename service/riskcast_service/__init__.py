"""The HTTP service, its SQL storage and the command line. Routes and flags are public; Python names are not."""

import os

# Polars sizes its thread pool on import, so the limit must be in the environment before then.
if (_budget := os.environ.get("RISKCAST_THREADS", "")).isdecimal() and 1 <= int(_budget) <= 1024:
    os.environ["POLARS_MAX_THREADS"] = _budget
