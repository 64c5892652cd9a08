"""The credit cycle: a multiplier of each cause's hazard that moves with the calendar, and that all subjects share.

A method counts the outcomes seen and expected in each period. `filtering.py` follows the multiplier through those
counts, `paths.py` draws its future, and `outlook.py` averages a subject's hazards over that future.
`credit_cycle.py` holds the counts, and answers for any date.

The settings here decide what a stored snapshot answers. A change to them needs a new stored format.
"""
