"""The console's figures, for a notebook. Each function but `report` gives plotly figures by their titles.

for figure in figures.coefficients(model).values():
    figure.show()
"""

from riskcast.figures.fits import coefficients
from riskcast.figures.groups import backtest, drift, portfolio
from riskcast.figures.pages import report
from riskcast.figures.subjects import subject

__all__ = ["backtest", "coefficients", "drift", "portfolio", "report", "subject"]
