"""Named specs."""
