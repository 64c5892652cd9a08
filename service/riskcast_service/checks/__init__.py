"""Before a model is saved: a suggested spec, and a dry run."""
