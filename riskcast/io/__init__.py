"""Users' files, frames and JSON rows, read as numbers, dates and codes under one set of rules."""
