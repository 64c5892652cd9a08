"""`riskcast monitor`. Its work is in `monitoring_tables.py`, which is imported only when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from riskcast_service.cli.flags import DEFAULT_MODEL, ModelFile, Tables, listed_horizons, named_files, reads_file

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer()
_ALERT_STATUS = 3


@app.command()
@reads_file
def monitor(
    data: "File",
    model: ModelFile = DEFAULT_MODEL,
    horizons: Annotated[str | None, typer.Option(help="In periods, such as 1,3,12.")] = None,
    landmarks: Annotated[str | None, typer.Option(help="Times to predict from; by default all since the fit.")] = None,
    level: Annotated[float, typer.Option(help="Of the intervals. It has no bearing on the alerts.")] = 0.95,
    thresholds: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="What raises an alert, in JSON.")
    ] = None,
    fail_on_alert: Annotated[
        bool, typer.Option("--fail-on-alert", help=f"Exit with status {_ALERT_STATUS} if an alert is active.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every forecast to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Compare a saved model's forecasts since its fit with what happened, with no server."""
    from riskcast_service.cli import monitoring_tables

    times = landmarks.split(",") if landmarks else None
    options = {"horizons": listed_horizons(horizons), "landmarks": times, "level": level}
    found = monitoring_tables.monitor(data, named_files(tables), model, thresholds, out, options)
    if fail_on_alert and any(each.active for each in found.alerts):
        raise typer.Exit(_ALERT_STATUS)
