"""Erases subjects from everything that the service stores."""
