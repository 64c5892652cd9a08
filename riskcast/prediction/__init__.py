"""Scores, intervals, reasons and portfolios. Nothing here knows which method was fitted."""
