"""Figures and tables as HTML: the parts that pages share, and the validation report."""

import json
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined

from riskcast.data.clock import Clock
from riskcast.errors import counted
from riskcast.figures import fits, groups, style
from riskcast.model import Model
from riskcast.spec import Spec
from riskcast.storage import PACKAGE_VERSION
from riskcast.validation.drift import Drift
from riskcast.validation.summary import Backtest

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
    """A page of HTML that needs no other file and no network. `notes` are listed at its head.

    `backtest` must be of the model's own spec, which is not checked.
    """
    style.expect(model, Model, "fit")
    for part, kind, source in ((backtest, Backtest, "backtest"), (drift, Drift, "Model.drift")):
        if part is not None:
            style.expect(part, kind, source)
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
        "moment": moment,
        "pretty": pretty,
        "counted": counted,
        "when": style.when,
    }
    found.globals |= {
        "fits": fits,
        "groups": groups,
        "periods": style.periods,
        "Clock": Clock,
        "version": PACKAGE_VERSION,
    }
    return found


_environment = cache(environment)


def number(value: Any, digits: int = 4) -> str:
    """Whole from a thousand, and otherwise to so many significant digits."""
    if value is None or isinstance(value, str):
        return value or "—"
    if 1000 <= abs(value) < 1e15 or isinstance(value, int | np.integer):
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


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
