"""Fitted models, and the log of which one is live."""
