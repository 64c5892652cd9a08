"""The datasets that a spec joins to its own."""
