"""Bounds the work that an API process takes on, and drops the work whose client has gone.

A server learns that a client has gone only by reading to the end of what it sent. So a request is first read whole,
within a budget of bytes, and only then waits for a thread or a process.
"""
