"""From a table to a spec that fits it: a draft to confirm, and a dry run."""
