"""The commands that come before a first fit. Their work is in `drafts.py`, which is imported only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from riskcast_service.cli.flags import SpecFile, Tables, named_files, reads_file

if TYPE_CHECKING:
    from riskcast import File

app = typer.Typer()

_STATUSES, _ROLES = "What the statuses mean; repeat a flag for each code or rule", "If a guess is wrong"
_TIMES = "What the data do not show about time"


@app.command()
@reads_file
def init(
    data: "File",
    out: Annotated[Path, typer.Option(dir_okay=False, help="Where to write the spec.")] = Path("spec.json"),
    force: Annotated[bool, typer.Option("--force", help="Replace a spec that is there.")] = False,
    tables: Tables = None,
    event: Annotated[
        list[str] | None,
        typer.Option(
            help='The outcome to predict: a status, a rule like "late>=3" or "code=03,09", or "@date_column".',
            rich_help_panel=_STATUSES,
        ),
    ] = None,
    exits: Annotated[
        list[str] | None,
        typer.Option(
            "--exit",
            help='Another way to end, given likewise. Name it as in "payoff: code=01".',
            rich_help_panel=_STATUSES,
        ),
    ] = None,
    active: Annotated[list[str] | None, typer.Option(help="Nothing yet.", rich_help_panel=_STATUSES)] = None,
    subject: Annotated[str | None, typer.Option(help="The column of ids, or none.", rich_help_panel=_ROLES)] = None,
    time: Annotated[str | None, typer.Option(help="When a row's values held.", rich_help_panel=_ROLES)] = None,
    end_time: Annotated[str | None, typer.Option(help="When its status held.", rich_help_panel=_ROLES)] = None,
    status: Annotated[str | None, typer.Option(help="The column of statuses.", rich_help_panel=_ROLES)] = None,
    origin: Annotated[str | None, typer.Option(help="Each subject's time zero.", rich_help_panel=_ROLES)] = None,
    date_order: Annotated[
        Literal["day_first", "month_first", "year_first"] | None,
        typer.Option(help="Settles dates such as 01/02/2024.", rich_help_panel=_ROLES),
    ] = None,
    as_of: Annotated[
        str | None, typer.Option(help="When the data were cut, or latest.", rich_help_panel=_TIMES)
    ] = None,
    epoch: Annotated[
        Literal["excel", "excel_1904", "sas", "stata", "r", "unix"] | None,
        typer.Option(help="Whose count serial dates are.", rich_help_panel=_TIMES),
    ] = None,
    entry: Annotated[
        Literal["first_row", "origin"] | None, typer.Option(help="When time at risk begins.", rich_help_panel=_TIMES)
    ] = None,
    cure_after: Annotated[
        int | None, typer.Option(help="Good periods after which a subject is at risk again.", rich_help_panel=_TIMES)
    ] = None,
    wide_order: Annotated[
        Literal["oldest_first", "newest_first"] | None,
        typer.Option(help="Which way the numbers of a wide table's columns run.", rich_help_panel=_TIMES),
    ] = None,
) -> None:
    """Draft a spec from a file's columns. You say what the statuses mean, with flags or when asked."""
    from riskcast_service.cli import drafts

    codes = {"event": event or [], "exits": exits or [], "active": active or []}
    roles = {"subject": subject, "time": time, "end_time": end_time, "status": status, "origin": origin}
    times = {"date_order": date_order, "as_of": as_of, "epoch": epoch, "entry": entry, "wide_order": wide_order}
    answers = codes | roles | times | {"cure_after": cure_after}
    if not drafts.init(data, named_files(tables), out, answers, force=force):
        raise typer.Exit(1)


@app.command()
@reads_file
def check(data: "File", spec: SpecFile, tables: Tables = None) -> None:
    """Try a spec on a file without fitting: counts, every problem, and signs of leaks. Fails if a fit would."""
    from riskcast_service.cli import drafts

    if not drafts.check(data, named_files(tables), spec):
        raise typer.Exit(1)
