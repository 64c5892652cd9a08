"""The commands that make and examine a model. Their work is in `local.py`, which is imported only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from riskcast_service.cli.flags import (
    DEFAULT_MODEL,
    ModelFile,
    Segment,
    SpecFile,
    Tables,
    listed_horizons,
    listed_numbers,
    named_files,
    reads_file,
)

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer()


@app.command()
@reads_file
def fit(
    data: "File",
    spec: SpecFile,
    out: Annotated[Path, typer.Option(dir_okay=False, help="Where to save the model.")] = DEFAULT_MODEL,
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
    model: ModelFile = DEFAULT_MODEL,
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

    local.effects(
        model, covariate or None, listed_numbers(steps, int, "--steps", "use whole numbers, such as 0,11"), out
    )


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

    options = {
        "horizons": listed_horizons(horizons),
        "landmarks": landmarks.split(",") if landmarks else None,
        "seed": seed,
    }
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
