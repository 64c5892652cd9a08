"""Data that arrive wrong: the newest periods of a book, set beside those before them. Nothing is fitted."""
