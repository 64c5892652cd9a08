"""Figures of expected credit loss."""

from collections.abc import Mapping, Sequence

from riskcast.figures import style
from riskcast.figures.style import Figures
from riskcast.prediction.losses.results import ExpectedLoss, LossTotal
from riskcast.spec import Spec
from riskcast.spec.schema import validated

_MOST_ROWS = 12


def expected_loss(answer: ExpectedLoss, spec: Spec | Mapping[str, object]) -> Figures:
    """Plot an expected credit loss by the period of default, and by any stages, segments and scenarios.

    Parameters
    ----------
    answer : ExpectedLoss
        The result of `Model.expected_loss`.
    spec : Spec or mapping
        The model's spec, which gives the unit of time.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title, with confidence intervals and before any overlay. The 12 largest segments are shown.

    Examples
    --------
    >>> from riskcast import figures
    >>> tape, spec = examples.synthetic_loans(500), examples.loan_spec()
    >>> terms = {"exposure": "balance", "loss_given_default": 0.4, "maturity": 12, "segment": "vehicle"}
    >>> list(figures.expected_loss(riskcast.fit(tape, spec).expected_loss(tape, **terms), spec))
    ['Loss by period of default', 'Loss by segment']
    """
    style.require_type(answer, ExpectedLoss, "Model.expected_loss")
    parts = {"stage": answer.by_stage, "segment": answer.by_segment, "scenario": answer.by_scenario}
    return plot_totals(answer.by_period, parts, style.period_unit(validated(Spec, spec, "invalid_spec")))


def plot_totals(by_period: Sequence[LossTotal], parts: Mapping[str, Sequence[LossTotal]], unit: str) -> Figures:
    found = _by_period([each for each in by_period if each.name != "0"], unit)
    for name, totals in parts.items():
        found |= _side_by_side(name, totals) if totals else {}
    return found


def _by_period(totals: Sequence[LossTotal], unit: str) -> Figures:
    """Without the loans that are in default already, which would dwarf the rest."""
    if not totals:
        return {}
    x, (loss, lower, upper) = [int(each.name) for each in totals], _values(totals)
    traces = [
        *style.band("confidence interval", x, lower, upper, style.BLUE, 0.2),
        style.line("expected loss", x, loss, style.BLUE, "circle"),
    ]
    x_axis, y_axis = style.integer_axis(f"{unit} ahead", x[-1]), style.axis("discounted loss", rangemode="tozero")
    return style.figure("Loss by period of default", traces, x_axis, y_axis, showlegend=True)


def _side_by_side(by: str, totals: Sequence[LossTotal]) -> Figures:
    title = f"Loss by {by}"
    if len(totals) > _MOST_ROWS:
        title, totals = f"{title}: the largest {_MOST_ROWS}", sorted(totals, key=lambda each: -each.loss)[:_MOST_ROWS]
    loss, lower, upper = _values(totals)
    bars = style.bars("expected loss", loss, range(len(totals)), style.BLUE)
    traces = [bars | {"error_x": style.error_bars(loss, lower, upper)}]
    names = [f"stage {each.name}" if by == "stage" else each.name or "(blank)" for each in totals]
    return style.row_figure(title, traces, style.axis("discounted loss", rangemode="tozero"), names, showlegend=False)


def _values(totals: Sequence[LossTotal]) -> list[list[float]]:
    return [[getattr(each, part) for each in totals] for part in ("loss", "lower", "upper")]
