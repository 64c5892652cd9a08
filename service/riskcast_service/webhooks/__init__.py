"""Signed messages to the operator's receivers, about jobs, data and monitoring."""
