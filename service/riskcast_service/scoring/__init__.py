"""Scores and portfolios from cached snapshots."""
