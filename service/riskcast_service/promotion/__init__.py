"""Whether a refit goes live."""
