"""Commands and flags. The work is imported only when a command runs, so that --help is instant."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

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
    out: Annotated[Path, typer.Option(dir_okay=False, help="Where to save the model.")] = Path("model.riskcast"),
    seed: Annotated[int, typer.Option(help="Fixes a joint model's draws.")] = 0,
    tables: Tables = None,
) -> None:
    """Fit a model to a local file, with no server."""
    from riskcast_service.cli import local

    local.fit(data, named_files(tables), spec, out, seed)


@app.command()
@reads_file
def score(
    data: "File",
    model: Annotated[Path, typer.Option(exists=True, dir_okay=False, help="A model saved by `fit`.")] = Path(
        "model.riskcast"
    ),
    landmark: Annotated[
        str | None, typer.Option(help="The time to predict from; by default each subject's last row.")
    ] = None,
    at_risk_only: Annotated[
        bool, typer.Option("--at-risk-only", help="Only those under watch at the landmark or the latest date.")
    ] = False,
    horizons: Annotated[str | None, typer.Option(help="In periods, such as 3,6,12; by default all.")] = None,
    level: Annotated[float, typer.Option(help="The intervals' confidence level.")] = 0.95,
    tail: Annotated[Literal["refuse", "flat"], typer.Option(help="For horizons past the fitted one.")] = "refuse",
    include: Annotated[
        str | None, typer.Option(help="Any of rmrl,bands,exits,future_count,marginal,reasons, as columns in --out.")
    ] = None,
    scenario: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="A JSON file that gives each outside series its coming values."),
    ] = None,
    maturity: Annotated[str | None, typer.Option(help="The column of the time at which each term ends.")] = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every score to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Score the subjects of a local file, with no server."""
    from riskcast_service.cli import local

    extras = [part.strip() for part in include.split(",")] if include else []
    options = {"landmark": landmark, "at_risk_only": at_risk_only, "horizons": _periods(horizons), "level": level}
    more = {
        "include": extras,
        "tail": tail,
        "maturity": maturity,
        "scenario": local.read_json(scenario) if scenario else (),
    }
    local.score(data, named_files(tables), model, out, options | more)


@app.command()
@reads_file
def backtest(
    data: "File",
    spec: SpecFile,
    horizons: Annotated[str | None, typer.Option(help="In periods, such as 3,6,12.")] = None,
    landmarks: Annotated[str | None, typer.Option(help="Times to predict from, with commas between.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the folds, and a joint model's draws.")] = 0,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every trial to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """See how a spec would have done on a local file, with no server."""
    from riskcast_service.cli import local

    options = {"horizons": _periods(horizons), "landmarks": landmarks.split(",") if landmarks else None, "seed": seed}
    local.backtest(data, named_files(tables), spec, out, options)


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


def _periods(horizons: str | None) -> list[int] | None:
    try:
        return [int(part) for part in horizons.split(",")] if horizons else None
    except ValueError:
        raise typer.BadParameter("use whole numbers, such as 3,6,12", param_hint="--horizons") from None


def main() -> None:
    try:
        app()
    except Exception as error:
        from riskcast import RiskcastError

        if not isinstance(error, RiskcastError | OSError):
            raise
        sys.exit(f"Error: {error}")
