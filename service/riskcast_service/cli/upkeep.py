"""`riskcast erase` and `riskcast prune`. Like `riskcast keys`, they go straight to the database."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()
prune = typer.Typer(help="Delete old downloads or old versions of a dataset from the service.", no_args_is_help=True)
app.add_typer(prune, name="prune")

DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would go, and change nothing.")]


@app.command()
def erase(
    dataset: Annotated[str, typer.Argument(help="A dataset that the service stores.")],
    ids: Annotated[list[str] | None, typer.Argument(help="The subjects' ids.")] = None,
    ids_file: Annotated[
        Path | None,
        typer.Option(
            exists=True, dir_okay=False, help="A text file with an id on each line. The shell's history then has none."
        ),
    ] = None,
    column: Annotated[str | None, typer.Option(help="The column of ids; by default the models' `subject`.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Remove subjects for good from the service's datasets, downloads and records. Snapshots score as they did."""
    from riskcast.spec.schema import validated
    from riskcast_service.cli import display
    from riskcast_service.database import command_session
    from riskcast_service.erasure import service
    from riskcast_service.erasure.schemas import ErasureRequest
    from riskcast_service.settings import read_settings

    try:
        lines = ids_file.read_text(encoding="utf-8-sig").splitlines() if ids_file else []
    except UnicodeDecodeError:
        raise typer.BadParameter("save the file as UTF-8", param_hint="--ids-file") from None
    if not (wanted := [*(ids or ()), *filter(str.strip, lines)]):
        raise typer.BadParameter("give at least one id, here or in --ids-file", param_hint="IDS")
    request = validated(ErasureRequest, {"ids": wanted, "column": column, "dry_run": dry_run}, "invalid_request")
    with command_session(settings := read_settings()) as session:
        answer = service.erase(session, settings, dataset=dataset, request=request)
    display.table(answer.headline(), ["from", "what"], answer.places(), "left")
    if answer.not_found:
        display.say(f"Not found: {', '.join(answer.not_found)}")
    display.warn(answer.warnings)


@prune.command()
def outputs(
    older_than_days: Annotated[int, typer.Option(min=0, max=36_500, help="Counted from when a job finished.")],
    model: Annotated[str | None, typer.Option(help="By default all models.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Delete the downloads of old batches and provisions. Their jobs stay, with their totals."""
    from riskcast.errors import counted
    from riskcast_service.cli import display
    from riskcast_service.database import command_session
    from riskcast_service.jobs.pruning import prune_outputs
    from riskcast_service.settings import read_settings

    with command_session(read_settings()) as session:
        pruned = prune_outputs(session, older_than_days=older_than_days, model=model, dry_run=dry_run)
    for each in pruned:
        display.say(f"{each.job}  {each.finished_at:%Y-%m-%d}  {each.kind} of {each.model}")
    display.say(_freed(counted(len(pruned), "download"), sum(each.bytes for each in pruned), dry_run))


@prune.command()
def versions(
    dataset: Annotated[str, typer.Argument(help="A dataset that the service stores.")],
    keep: Annotated[int | None, typer.Option(min=1, help="How many of the newest versions to keep.")] = None,
    before: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="Keep those uploaded on this day or later, in UTC.")
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Free the rows that only old versions of a dataset have. Those that are still needed are kept."""
    from riskcast.errors import counted
    from riskcast_service.cli import display
    from riskcast_service.database import command_session
    from riskcast_service.datasets import pruning
    from riskcast_service.settings import read_settings

    if keep is None and before is None:
        raise typer.BadParameter("give --keep, --before or both")
    with command_session(read_settings()) as session:
        cutoff = before.replace(tzinfo=UTC) if before else None
        answer = pruning.prune(session, name=dataset, keep=keep, before=cutoff, dry_run=dry_run)
    for each in answer.kept:
        display.say(f"Version {each.version} is kept. {each.reason}")
    listed = f" ({', '.join(map(str, answer.pruned))})" if answer.pruned else ""
    display.say(_freed(counted(len(answer.pruned), "version") + listed, answer.bytes_freed, dry_run))


def _freed(what: str, size: int, dry_run: bool) -> str:
    return f"{'Would prune' if dry_run else 'Pruned'} {what}, of {size / 1e6:,.1f} MB."
