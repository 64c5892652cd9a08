"""Dynamic risk scores with confidence intervals.

    model = riskcast.fit(histories, spec)
    model.score(histories).to_frame()

The names listed here, and those of `riskcast.examples` and `riskcast.figures`, are the public interface.
Everything else may change.
"""

from riskcast.errors import FitError, InputError, Notice, RiskcastError
from riskcast.fitting import backtest, fit, load
from riskcast.io.files import File
from riskcast.methods.joint.simulation.design import Design
from riskcast.methods.joint.simulation.histories import simulate
from riskcast.model import Model
from riskcast.onboarding.checking import Check, check
from riskcast.onboarding.suggesting import Suggestion, suggest
from riskcast.prediction.losses.results import ExpectedLoss
from riskcast.prediction.portfolio.results import Portfolio
from riskcast.prediction.scores import Interval, Scores
from riskcast.spec import Spec
from riskcast.storage import PACKAGE_VERSION
from riskcast.validation.drift import Drift
from riskcast.validation.monitoring.results import Monitoring
from riskcast.validation.report import Backtest

__version__ = PACKAGE_VERSION
__all__ = [
    "Backtest",
    "Check",
    "Design",
    "Drift",
    "ExpectedLoss",
    "File",
    "FitError",
    "InputError",
    "Interval",
    "Model",
    "Monitoring",
    "Notice",
    "Portfolio",
    "RiskcastError",
    "Scores",
    "Spec",
    "Suggestion",
    "backtest",
    "check",
    "fit",
    "load",
    "simulate",
    "suggest",
]
