"""The number of events in a group of subjects, and what they cost."""
