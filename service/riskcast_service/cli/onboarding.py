"""The commands that come before a first fit. Their work is in `drafts.py`, which is imported only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from riskcast_service.cli.flags import SpecFile, Tables, named_files, reads_file

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer()

_STATUSES, _ROLES = "What the statuses mean; repeat a flag for each code", "If a guess is wrong"


@app.command()
@reads_file
def init(
    data: "File",
    out: Annotated[Path, typer.Option(dir_okay=False, help="Where to write the spec.")] = Path("spec.json"),
    force: Annotated[bool, typer.Option("--force", help="Replace a spec that is there.")] = False,
    event: Annotated[list[str] | None, typer.Option(help="The outcome to predict.", rich_help_panel=_STATUSES)] = None,
    exits: Annotated[
        list[str] | None, typer.Option("--exit", help="Another way to end.", rich_help_panel=_STATUSES)
    ] = None,
    active: Annotated[list[str] | None, typer.Option(help="Nothing yet.", rich_help_panel=_STATUSES)] = None,
    subject: Annotated[str | None, typer.Option(help="The column of ids.", rich_help_panel=_ROLES)] = None,
    time: Annotated[str | None, typer.Option(help="When a row's values held.", rich_help_panel=_ROLES)] = None,
    end_time: Annotated[str | None, typer.Option(help="When its status held.", rich_help_panel=_ROLES)] = None,
    status: Annotated[str | None, typer.Option(help="The column of statuses.", rich_help_panel=_ROLES)] = None,
    origin: Annotated[str | None, typer.Option(help="Each subject's time zero.", rich_help_panel=_ROLES)] = None,
    date_order: Annotated[
        Literal["day_first", "month_first", "year_first"] | None,
        typer.Option(help="Settles dates such as 01/02/2024.", rich_help_panel=_ROLES),
    ] = None,
) -> None:
    """Draft a spec from a file's columns. You say what the statuses mean, with flags or when asked."""
    from riskcast_service.cli import drafts

    codes = {"event": event or [], "exits": exits or [], "active": active or []}
    roles = {"subject": subject, "time": time, "end_time": end_time, "status": status, "origin": origin}
    if not drafts.init(data, out, codes | roles | {"date_order": date_order}, force=force):
        raise typer.Exit(1)


@app.command()
@reads_file
def check(data: "File", spec: SpecFile, tables: Tables = None) -> None:
    """Try a spec on a file without fitting: counts, every problem, and signs of leaks. Fails if a fit would."""
    from riskcast_service.cli import drafts

    if not drafts.check(data, named_files(tables), spec):
        raise typer.Exit(1)
