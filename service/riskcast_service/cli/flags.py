"""Flags that several commands share. Like the commands' declarations, this imports nothing numerical."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from riskcast import File

DataFile = Annotated[Path, typer.Argument(help="CSV, xlsx, Parquet or JSON Lines; it may be gzipped or zipped.")]
SpecFile = Annotated[Path, typer.Option(exists=True, dir_okay=False, help="The model's spec, in JSON.")]
Tables = Annotated[
    list[str] | None,
    typer.Option(
        "--table",
        metavar="NAME=PATH",
        help="The file of a table that the spec joins. Repeat it, or override a guess like --table macro:sheet=Rates.",
    ),
]


def _file_flag(kind: Any, description: str, metavar: str | None = None) -> Any:
    return Annotated[
        kind | None, typer.Option(help=description, metavar=metavar, rich_help_panel="If the data file is misread")
    ]


_FILE_FLAGS = {
    "format": _file_flag(Literal["csv", "xlsx", "parquet", "jsonl"], "Its format; TSV is csv."),
    "member": _file_flag(str, "The file to take from a zip archive."),
    "sheet": _file_flag(str, "The name of the sheet to read."),
    "encoding": _file_flag(str, "Such as utf-8 or cp1250."),
    "separator": _file_flag(str, "The mark between cells, or tab or space."),
    "decimal": _file_flag(Literal[".", ","], "The decimal mark."),
    "header_row": _file_flag(int, "The row that names the columns, counted from 1, or 0 if there is none."),
    "column_names": _file_flag(
        str, "For a file with no header: all its columns' names in order, such as id,month,status."
    ),
    "layout": _file_flag(
        Literal[
            "fannie_mae",
            "fannie_mae_performance",
            "fannie_mae_acquisition",
            "freddie_mac_servicing",
            "freddie_mac_origination",
        ],
        "The published layout that names its columns, such as fannie_mae or freddie_mac_servicing.",
        metavar="NAME",
    ),
}


def reads_file(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command a path argument and the file flags, and passes them on as its first parameter, a `File`."""

    @wraps(command)
    def run(data: Path, **arguments: Any) -> None:
        from riskcast_service.cli.local import ReportingFile

        options = {name: arguments.pop(name) for name in _FILE_FLAGS}
        command(ReportingFile(data, **options), **arguments)

    data, *others = inspect.signature(command).parameters.values()
    flags = [
        inspect.Parameter(name, data.KEYWORD_ONLY, default=None, annotation=kind) for name, kind in _FILE_FLAGS.items()
    ]
    parameters = [data.replace(annotation=DataFile), *others, *flags]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def named_files(tables: Sequence[str] | None) -> "dict[str, File]":
    """Parses the --table flags into the library's `tables` argument."""
    from riskcast_service.cli.local import ReportingFile

    by_name: dict[str, dict[str, Any]] = {}
    for each in tables or ():
        key, _, value = each.partition("=")
        name, _, option = key.partition(":")
        option, options = option.replace("-", "_"), by_name.setdefault(name, {})
        if not name or not value or (option and option not in _FILE_FLAGS):
            problem = f"write NAME=PATH, or NAME:OPTION=VALUE with one of {', '.join(_FILE_FLAGS)}"
            raise typer.BadParameter(problem, param_hint="--table")
        if (option or "path") in options:
            raise typer.BadParameter(f"{key!r} is given twice", param_hint="--table")
        options[option or "path"] = int(value) if option == "header_row" and value.isdecimal() else value
    if pathless := [name for name, options in by_name.items() if "path" not in options]:
        raise typer.BadParameter(f"{pathless[0]!r} has no path; add NAME=PATH", param_hint="--table")
    return {name: ReportingFile(**options) for name, options in by_name.items()}
