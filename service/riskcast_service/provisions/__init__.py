"""Expected credit loss: its request and answer. `scoring/` serves it at once, and `jobs/` for a large book."""
