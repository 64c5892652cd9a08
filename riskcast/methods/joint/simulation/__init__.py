"""Histories drawn from a joint model with known parameters."""
