"""The `riskcast` command. The work is imported only when a command runs, so that --help is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from riskcast_service.cli import keys, modelling, monitoring, onboarding, operations, predictions, upkeep

app = typer.Typer(
    help="Dynamic risk scores with confidence intervals.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(onboarding.app)
app.add_typer(modelling.app)
app.add_typer(predictions.app)
app.add_typer(monitoring.app)
app.add_typer(operations.app)
app.add_typer(upkeep.app)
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
def demo(
    port: Port = 8000,
    files: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            help="A folder in which to write the loans, their economy, spec and scenarios.",
        ),
    ] = None,
) -> None:
    """Fit the examples through the API on a throw-away database, and keep serving."""
    from riskcast_service.cli.demo import run_demo

    run_demo(port, files)


def main() -> None:
    try:
        app()
    except Exception as error:
        from riskcast import RiskcastError

        if not isinstance(error, RiskcastError | OSError):
            raise
        if isinstance(error, OSError):
            from riskcast_service.failures import is_disk_full

            if is_disk_full(error):
                sys.exit("Error: A disk is full. Make room for the output, and in the temporary folder (TMPDIR).")
        sys.exit(f"Error: {error}")
