"""The commands that apply a saved model. Their work is in `predicting.py`, which is imported only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from riskcast_service.cli.flags import (
    DEFAULT_MODEL,
    ModelFile,
    Segment,
    Tables,
    listed_horizons,
    listed_numbers,
    named_files,
    reads_file,
    takes,
    without_none,
)
from riskcast_service.cli.prediction_flags import (
    Options,
    incomplete_losses,
    loss_flags,
    outlook_flags,
    overlay_flags,
    staging_flags,
)

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer()

Horizons = Annotated[str | None, typer.Option(help="In periods, such as 3,6,12; by default all.")]
Tail = Annotated[Literal["refuse", "flat"], typer.Option(help="For horizons past the fitted one.")]
BookLandmark = Annotated[
    str | None, typer.Option(help="The time to predict from; on a calendar, by default the latest date.")
]
AtRiskOnly = Annotated[
    bool, typer.Option("--at-risk-only/--all-open", help="Count those at risk at the landmark, or all that are open.")
]


@app.command()
@reads_file
@takes("outlook", outlook_flags)
def score(
    data: "File",
    outlook: Options,
    model: ModelFile = DEFAULT_MODEL,
    landmark: Annotated[
        str | None, typer.Option(help="The time to predict from; by default each subject's last row.")
    ] = None,
    at_risk_only: Annotated[
        bool, typer.Option("--at-risk-only", help="Only those at risk at the landmark or the latest date.")
    ] = False,
    horizons: Horizons = None,
    tail: Tail = "refuse",
    include: Annotated[
        str | None, typer.Option(help="Any of rmrl,bands,exits,future_count,marginal,reasons, as columns in --out.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every score to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Score the subjects of a local file, with no server."""
    from riskcast_service.cli import predicting

    options = {
        "landmark": landmark,
        "at_risk_only": at_risk_only,
        "horizons": listed_horizons(horizons),
        "tail": tail,
        "include": [part.strip() for part in include.split(",")] if include else [],
    }
    predicting.score(data, named_files(tables), model, out, options | outlook)


@app.command()
@reads_file
@takes("losses", loss_flags)
@takes("outlook", outlook_flags)
def portfolio(
    data: "File",
    outlook: Options,
    losses: Options,
    model: ModelFile = DEFAULT_MODEL,
    landmark: BookLandmark = None,
    at_risk_only: AtRiskOnly = True,
    horizons: Horizons = None,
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
    quantiles: Annotated[str | None, typer.Option(help="Such as 0.5,0.99, as columns in --out.")] = None,
    segment: Segment = None,
    tail_level: Annotated[
        float | None, typer.Option(help="Of a loss's value at risk and expected shortfall. By default 0.99.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every result to a .csv or .parquet file.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Predict the number of events, and the losses, among the subjects of a local file, with no server."""
    from riskcast_service.cli import predicting

    if tail_level is not None and not losses:
        raise incomplete_losses()
    options = without_none(
        landmark=landmark,
        at_risk_only=at_risk_only,
        horizons=listed_horizons(horizons),
        method=method,
        draws=draws,
        seed=seed,
        shock=shock,
        tail=tail,
        quantiles=listed_numbers(quantiles, float, "--quantiles", "use numbers, such as 0.5,0.99"),
        segment=segment,
        losses=losses | without_none(tail_level=tail_level) or None,
    )
    predicting.portfolio(data, named_files(tables), model, out, options | outlook)


@app.command()
@reads_file
@takes("staging", staging_flags)
@takes("losses", loss_flags)
@takes("overlays", overlay_flags)
@takes("outlook", outlook_flags)
def expected_loss(
    data: "File",
    outlook: Options,
    overlays: list[Options],
    losses: Options,
    staging: Options | None,
    model: ModelFile = DEFAULT_MODEL,
    landmark: BookLandmark = None,
    at_risk_only: AtRiskOnly = True,
    segment: Segment = None,
    out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write each loan's loss to a .csv or .parquet file.")
    ] = None,
    totals_out: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Likewise the totals by stage, segment, scenario and period.")
    ] = None,
    tables: Tables = None,
) -> None:
    """Compute the expected credit loss of the loans of a local file, with stages and totals, with no server."""
    from riskcast_service.cli import predicting

    if not losses:
        raise incomplete_losses()
    options = without_none(
        landmark=landmark, at_risk_only=at_risk_only, staging=staging, segment=segment, overlays=overlays
    )
    predicting.expected_loss(data, named_files(tables), model, out, totals_out, options | losses | outlook)
