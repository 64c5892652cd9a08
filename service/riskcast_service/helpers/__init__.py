"""Processes that take an API process's large requests, once those have passed its gate.

Parsing and writing JSON or CSV hold the interpreter's lock for long stretches, so in a thread they would hold up every
small request. Bytes cross the pipes in small parts, which the API process never joins.
"""
