"""The validation report, and the Jinja environment and filters that it shares with the console."""

import json
import math
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined

from riskcast.data.clock import Clock
from riskcast.errors import counted
from riskcast.figures import coefficient_plots, cycle_plots, effect_plots, grade_plots, result_plots, style
from riskcast.model import Model
from riskcast.spec import Spec
from riskcast.storage import PACKAGE_VERSION
from riskcast.validation.drift import Drift
from riskcast.validation.report import Backtest

ASSETS = {
    "plotly.js": files("plotly") / "package_data" / "plotly.min.js",
    "charts.js": files(__package__) / "static" / "charts.js",
    "style.css": files(__package__) / "static" / "style.css",
}


def report(
    model: Model,
    *,
    backtest: Backtest | None = None,
    drift: Drift | None = None,
    title: str = "Validation report",
    notes: Mapping[str, object] | None = None,
) -> str:
    """Write a model's validation report as a page of HTML, which needs no other file and no network.

    The report has the data's counts, the fit's warnings, each covariate's curve, the coefficients and hazard ratios,
    any credit cycle, and the spec.

    Parameters
    ----------
    model : Model
        A fitted model.
    backtest : Backtest, optional
        The result of `riskcast.backtest`. It must be for the model's own spec, which is not checked.
    drift : Drift, optional
        The result of `Model.drift`.
    title : str, default "Validation report"
        The page's heading.
    notes : mapping of str to object, optional
        Facts to list at the head of the page, such as the author. They are shown as plain text.

    Returns
    -------
    str
        The page. Save it as UTF-8.

    Examples
    --------
    >>> from riskcast import figures
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> page = figures.report(model, title="PBC", notes={"purpose": "annual review"})
    >>> "<h1>PBC</h1>" in page
    True
    """
    style.require_type(model, Model, "fit")
    for part, kind, source in ((backtest, Backtest, "backtest"), (drift, Drift, "Model.drift")):
        if part is not None:
            style.require_type(part, kind, source)
    assets = {name: path.read_text(encoding="utf-8") for name, path in ASSETS.items()}
    page = _environment().get_template("report.html")
    return page.render(model=model, backtest=backtest, drift=drift, title=title, notes=notes or {}, assets=assets)


def environment(*loaders: BaseLoader) -> Environment:
    found = Environment(
        loader=ChoiceLoader([*loaders, PackageLoader(__package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters |= {
        "number": number,
        "percent": percent,
        "ratio": ratio,
        "p_value": p_value,
        "moment": moment,
        "pretty": pretty,
        "counted": counted,
        "when": style.when,
    }
    found.globals |= {
        "coefficient_plots": coefficient_plots,
        "cycle_plots": cycle_plots,
        "effect_plots": effect_plots,
        "grade_plots": grade_plots,
        "result_plots": result_plots,
        "periods": style.period_unit,
        "Clock": Clock,
        "version": PACKAGE_VERSION,
    }
    return found


_environment = cache(environment)


def number(value: Any, digits: int = 4) -> str:
    """Rounded to a whole number from 1,000 up, and otherwise to `digits` significant digits."""
    if value is None or isinstance(value, str):
        return value or "—"
    if 1000 <= abs(value) < 1e15 or isinstance(value, int | np.integer):
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def ratio(value: float | None) -> str:
    """Like `number`, but with enough digits to tell a ratio from 1: that of a term in dollars may be 1.000023."""
    if value is None or value == 1:
        return number(value)
    leading_zeros = -math.floor(math.log10(abs(value - 1)))
    return number(value, min(max(4, leading_zeros + 2), 15))


def p_value(value: float | None) -> str:
    if value is None:
        return "—"
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def percent(share: float | None) -> str:
    """Never 0% or 100% by rounding."""
    if share is None:
        return "—"
    if 0.9995 <= share < 1 or 0 < share < 1e-5:
        return "> 99.9%" if share > 0.5 else "< 0.001%"
    return f"{share:.0%}" if share in (0, 1) else f"{100 * share:#.3g}%"


def moment(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def pretty(fields: Spec | dict[str, Any]) -> str:
    """A spec as JSON, with a line for each field and for each item of a list."""
    if isinstance(fields, Spec):
        fields = fields.model_dump(mode="json", exclude_defaults=True)

    def shown(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item, ensure_ascii=False)}" for item in value) + "\n  ]"
        return json.dumps(value, ensure_ascii=False)

    return "{\n" + ",\n".join(f"  {json.dumps(name)}: {shown(value)}" for name, value in fields.items()) + "\n}"
