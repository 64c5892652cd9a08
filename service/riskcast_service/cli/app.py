"""Commands and flags. The work is imported only when a command runs, so that --help is instant."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer

from riskcast_service.cli import keys, onboarding, operations
from riskcast_service.cli.flags import SpecFile, Tables, named_files, reads_file

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer(
    help="Dynamic risk scores with confidence intervals.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(onboarding.app)
app.add_typer(operations.app)
app.add_typer(keys.app, name="keys")

Host = Annotated[str, typer.Option(help="Beyond loopback, there must be an API key.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")]
ModelFile = Annotated[Path, typer.Option(exists=True, dir_okay=False, help="A model saved by `fit`.")]
Horizons = Annotated[str | None, typer.Option(help="In periods, such as 3,6,12; by default all.")]
Level = Annotated[float, typer.Option(help="The intervals' confidence level.")]
Tail = Annotated[Literal["refuse", "flat"], typer.Option(help="For horizons past the fitted one.")]
ScenarioFile = Annotated[
    Path | None,
    typer.Option(exists=True, dir_okay=False, help="A JSON file that gives each external series its future values."),
]
Maturity = Annotated[str | None, typer.Option(help="The column of each subject's maturity: the end of its term.")]
Segment = Annotated[str | None, typer.Option(help="A column by which to break the results down.")]
Cycle = Annotated[
    Literal["current", "long_run"],
    typer.Option(help="Point-in-time risk, from the credit cycle's state at the landmark, or through-the-cycle risk."),
]
Number = TypeVar("Number", int, float)

_DEFAULT_MODEL = Path("model.riskcast")
_LOSSES = "To predict losses too"


@app.command()
def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    processes: Annotated[int, typer.Option(min=1, max=256, help="API processes that share the port.")] = 1,
) -> None:
    """Migrate the database, then serve the API. With no broker, run its jobs and schedules too."""
    from riskcast_service import server
    from riskcast_service.settings import read_settings

    server.serve(read_settings(), host, port, lambda url: print(f"Riskcast is serving on {url}", flush=True), processes)


@app.command()
def demo(port: Port = 8000) -> None:
    """Fit the examples through the API on a throw-away database, and keep serving."""
    from riskcast_service.cli.demo import run_demo

    run_demo(port)


@app.command()
@reads_file
def fit(
    data: "File",
    spec: SpecFile,
    out: Annotated[Path, typer.Option(dir_okay=False, help="Where to save the model.")] = _DEFAULT_MODEL,
    seed: Annotated[int, typer.Option(help="Fixes a joint model's draws.")] = 0,
    all_steps: Annotated[
        bool, typer.Option("--all-steps", help="Print every step's coefficients, not only the first, middle and last.")
    ] = False,
    tables: Tables = None,
) -> None:
    """Fit a model to a local file, with no server."""
    from riskcast_service.cli import local

    local.fit(data, named_files(tables), spec, out, seed=seed, all_steps=all_steps)


@app.command()
def effects(
    model: ModelFile = _DEFAULT_MODEL,
    covariate: Annotated[
        list[str] | None, typer.Option(help="Its name in the spec. Repeat it; by default all.")
    ] = None,
    steps: Annotated[
        str | None, typer.Option(help="Such as 0,11, where 0 is the coming period; by default first, middle and last.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(dir_okay=False, help="Write every point, for every cause, to a .csv or .parquet file."),
    ] = None,
) -> None:
    """Print a saved model's partial effects: each covariate's curve, with its band."""
    from riskcast_service.cli import local

    local.effects(model, covariate or None, _numbers(steps, int, "--steps", "use whole numbers, such as 0,11"), out)


@app.command()
@reads_file
def score(
    data: "File",
    model: ModelFile = _DEFAULT_MODEL,
    landmark: Annotated[
        str | None, typer.Option(help="The time to predict from; by default each subject's last row.")
    ] = None,
    at_risk_only: Annotated[
        bool, typer.Option("--at-risk-only", help="Only those at risk at the landmark or the latest date.")
    ] = False,
    horizons: Horizons = None,
    level: Level = 0.95,
    tail: Tail = "refuse",
    include: Annotated[
        str | None, typer.Option(help="Any of rmrl,bands,exits,future_count,marginal,reasons, as columns in --out.")
    ] = None,
    scenario: ScenarioFile = None,
    maturity: Maturity = None,
    cycle: Cycle = "current",
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every score to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Score the subjects of a local file, with no server."""
    from riskcast_service.cli import local

    options = {
        "landmark": landmark,
        "at_risk_only": at_risk_only,
        "horizons": _horizons(horizons),
        "level": level,
        "tail": tail,
        "include": [part.strip() for part in include.split(",")] if include else [],
        "scenario": local.read_json(scenario) if scenario else (),
        "maturity": maturity,
        "cycle": cycle,
    }
    local.score(data, named_files(tables), model, out, options)


@app.command()
@reads_file
def portfolio(
    data: "File",
    model: ModelFile = _DEFAULT_MODEL,
    landmark: Annotated[
        str | None, typer.Option(help="The time to predict from; on a calendar, by default the latest date.")
    ] = None,
    at_risk_only: Annotated[
        bool,
        typer.Option("--at-risk-only/--all-open", help="Count those at risk at the landmark, or all that are open."),
    ] = True,
    horizons: Horizons = None,
    level: Level = 0.95,
    method: Annotated[
        Literal["auto", "resample", "analytic"], typer.Option(help="How the prediction interval is computed.")
    ] = "auto",
    draws: Annotated[int | None, typer.Option(help="How many simulations resampling uses.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the draws.")] = 0,
    shock: Annotated[
        Literal["auto", "none"],
        typer.Option(help="Allow for the credit cycle's future, or take subjects as independent."),
    ] = "auto",
    tail: Tail = "refuse",
    scenario: ScenarioFile = None,
    maturity: Maturity = None,
    cycle: Cycle = "current",
    quantiles: Annotated[str | None, typer.Option(help="Such as 0.5,0.99, as columns in --out.")] = None,
    segment: Segment = None,
    exposure: Annotated[
        str | None, typer.Option(help="EAD: a column, or one amount for every subject.", rich_help_panel=_LOSSES)
    ] = None,
    loss_given_default: Annotated[
        str | None, typer.Option(help="LGD: a column, or one share from 0 to 1.", rich_help_panel=_LOSSES)
    ] = None,
    discount_rate: Annotated[
        float | None, typer.Option(help="Annual: 0.05 is 5%. By default 0.", rich_help_panel=_LOSSES)
    ] = None,
    periods_per_year: Annotated[
        float | None, typer.Option(help="For discounting, where times are numbers.", rich_help_panel=_LOSSES)
    ] = None,
    tail_level: Annotated[
        float | None,
        typer.Option(help="Of the value at risk and expected shortfall. By default 0.99.", rich_help_panel=_LOSSES),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every result to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Predict the number of events, and the losses, among the subjects of a local file, with no server."""
    from riskcast_service.cli import local

    losses = _without_none(
        exposure=_number_or_column(exposure),
        loss_given_default=_number_or_column(loss_given_default),
        discount_rate=discount_rate,
        periods_per_year=periods_per_year,
        tail_level=tail_level,
    )
    if losses and (exposure is None or loss_given_default is None):
        raise typer.BadParameter("losses need both --exposure and --loss-given-default")
    options = _without_none(
        landmark=landmark,
        at_risk_only=at_risk_only,
        horizons=_horizons(horizons),
        level=level,
        method=method,
        draws=draws,
        seed=seed,
        shock=shock,
        tail=tail,
        scenario=local.read_json(scenario) if scenario else (),
        maturity=maturity,
        cycle=cycle,
        quantiles=_numbers(quantiles, float, "--quantiles", "use numbers, such as 0.5,0.99"),
        segment=segment,
        losses=losses or None,
    )
    local.portfolio(data, named_files(tables), model, out, options)


@app.command()
@reads_file
def backtest(
    data: "File",
    spec: SpecFile,
    horizons: Annotated[str | None, typer.Option(help="In periods, such as 3,6,12.")] = None,
    landmarks: Annotated[str | None, typer.Option(help="Times to predict from, with commas between.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the folds, and a joint model's draws.")] = 0,
    segment: Segment = None,
    compare_with: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Another spec, to put through the same trials.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every trial to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """See how a spec would have done on a local file, with no server."""
    from riskcast_service.cli import local

    options = {"horizons": _horizons(horizons), "landmarks": landmarks.split(",") if landmarks else None, "seed": seed}
    local.backtest(data, named_files(tables), spec, compare_with, out, options | {"segment": segment})


@app.command()
def simulate(
    design: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A joint model's parameters, in JSON.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="A .csv or .parquet file for the histories.")],
    subjects: Annotated[int, typer.Option(help="How many to simulate.")] = 1000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 0,
    threads: Annotated[int | None, typer.Option(help="By default one for each core; the data are the same.")] = None,
    spec_out: Annotated[Path | None, typer.Option(dir_okay=False, help="Also write the spec that fits them.")] = None,
) -> None:
    """Simulate histories from a joint model."""
    from riskcast_service.cli import local

    local.simulate(design, out, spec_out, subjects=subjects, seed=seed, threads=threads)


def _horizons(text: str | None) -> list[int] | None:
    return _numbers(text, int, "--horizons", "use whole numbers, such as 3,6,12")


def _numbers(text: str | None, parse: Callable[[str], Number], flag: str, advice: str) -> list[Number] | None:
    try:
        return [parse(part) for part in text.split(",")] if text else None
    except ValueError:
        raise typer.BadParameter(advice, param_hint=flag) from None


def _number_or_column(text: str | None) -> float | str | None:
    try:
        return float(text) if text and math.isfinite(float(text)) else text
    except ValueError:
        return text


def _without_none(**options: Any) -> dict[str, Any]:
    """Flags that were not given are left to the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def main() -> None:
    try:
        app()
    except Exception as error:
        from riskcast import RiskcastError

        if not isinstance(error, RiskcastError | OSError):
            raise
        sys.exit(f"Error: {error}")
