"""The console's figures, for use in a notebook.

Each function but `report` returns a dict of plotly figures by their titles. Call a figure's `show` method to draw it.

Examples
--------
>>> from riskcast import figures
>>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
>>> figure = figures.coefficients(model)["age"]
>>> figure.layout.yaxis.title.text
'effect on the log rate'
"""

from riskcast.figures.coefficient_plots import coefficients
from riskcast.figures.cycle_plots import cycle
from riskcast.figures.effect_plots import partial_effects
from riskcast.figures.grade_plots import grades
from riskcast.figures.loss_plots import expected_loss
from riskcast.figures.monitoring_plots import monitoring
from riskcast.figures.pages import report
from riskcast.figures.portfolio_plots import portfolio
from riskcast.figures.result_plots import backtest, drift
from riskcast.figures.subjects import subject

__all__ = [
    "backtest",
    "coefficients",
    "cycle",
    "drift",
    "expected_loss",
    "grades",
    "monitoring",
    "partial_effects",
    "portfolio",
    "report",
    "subject",
]
