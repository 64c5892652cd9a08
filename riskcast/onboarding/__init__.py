"""Getting from a table to a spec: `suggest` drafts one, and `check` tries one without fitting it."""
