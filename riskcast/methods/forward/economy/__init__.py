"""External series in a forward-intensity model. Each takes its share of the calendar's effect on a hazard.

The subjects' own terms are fitted first, with calendar effects. `counts.py` then adds up the outcomes seen and
expected by period and region, and `regression.py` explains them by the series. What is left is the credit cycle.
`dynamics.py` forecasts a series that has no scenario, `paths.py` gives each subject's series their future, and
`outlook.py` turns that future into multipliers of the hazards.
"""
