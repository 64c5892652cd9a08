"""Uploaded histories, in immutable versions."""
