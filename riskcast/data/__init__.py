"""From rows to histories, their outcomes and their landmarks, with any joined tables."""
